import { setFlagsFromString } from 'node:v8';
import fc from 'fast-check';
import { verifyStage } from '../src/codegen/explain/inspect.js';
import { observePasses } from '../src/codegen/stages.js';

// Whatever a test compiles from the source is verified after each pass.
observePasses(verifyStage);

// Every property test is seeded. Set FC_SEED to explore other cases.
fc.configureGlobal({ seed: Number(process.env.FC_SEED ?? 1) });

// Node 20 optimizes the compiler's functions long before a short test file could repay it, which doubles the CPU time.
// This makes it wait 30 times as long. Node 24 lacks the flag, and does not need it.
if (process.version.startsWith('v20.')) setFlagsFromString('--interrupt-budget=2000000');
