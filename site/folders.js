import { join } from 'node:path';
import { ROOT } from '../scripts/setup.js';

export const SITE = join(ROOT, 'site');
/** What the generators read is gathered here during a build. */
export const STAGING = join(SITE, 'staging');
export const PAGES = join(STAGING, 'pages');
export const OUTPUT = join(SITE, 'dist');
