/** The specs in examples/ by name, which the build fills in. */
declare const SPECS: Record<string, string>;

const MATRIX_CHAIN = `# A plain einsum, as in NumPy, and then the shape of each operand.
# Change a size, and the best order changes with it.
ij,jk,kl,lm->im  256x512 512x512 512x128 128x8
`;

export const EXAMPLES = new Map([['matrix-chain', MATRIX_CHAIN], ...Object.entries(SPECS)]);

export const FIRST_EXAMPLE = 'tt-layer';
