// A spec, imported through the plugin.
import { load } from './dot.tn';
import { expectDot } from './expect.js';

await expectDot('An imported spec', load);
