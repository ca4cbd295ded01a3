import fc from 'fast-check';

// Every property test is seeded. Set FC_SEED to explore other cases.
fc.configureGlobal({ seed: Number(process.env.FC_SEED ?? 1) });
