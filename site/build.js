// `npm run docs`: writes the manual, the reference and the playground to site/dist, as static files.
import { execFileSync } from 'node:child_process';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { installIfMissing, ROOT, setUp } from '../scripts/setup.js';
import { OUTPUT, PAGES, SITE, STAGING } from './folders.js';
import { deadLinks } from './links.js';
import { stageManual } from './manual.js';

setUp();
installIfMissing(SITE);
// These can be imported only after the build and the install.
const { stageReference } = await import('./reference.js');
const { build } = await import('vitepress');

async function buildSite() {
  rmSync(STAGING, { recursive: true, force: true });
  stageManual(ROOT, PAGES);
  await stageReference();
  cpSync(join(ROOT, 'playground/icon.svg'), join(PAGES, 'public/icon.svg'));
  execFileSync(process.execPath, [join(ROOT, 'scripts/playground.js'), '--out', join(PAGES, 'public/playground')]);
  await build(SITE);
  rmSync(STAGING, { recursive: true });
  const dead = deadLinks(OUTPUT);
  if (dead.length > 0) throw new Error(`These links lead nowhere:\n${dead.join('\n')}`);
}

await buildSite().catch((error) => {
  console.error(`Cannot build the site. ${error.message}`);
  process.exit(1);
});
console.log(`Wrote ${OUTPUT}. Any static server can serve it, under any path; so does \`npm run playground\`.`);
