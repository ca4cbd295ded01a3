/** `npm test` has a time limit, so it tries the first fifth of each list of random cases. `.ci/run` tries them all. */
export const IS_THOROUGH = Boolean(process.env.EINLOOM_THOROUGH);

export const cases = (all: number): number => (IS_THOROUGH ? all : Math.ceil(all / 5));

/** Each case runs the C compiler, so `npm test` tries only a twentieth of them. */
export const nativeCases = (all: number): number => (IS_THOROUGH ? all : Math.ceil(all / 20));
