/** The specs in examples/ by name, which the build fills in. */
declare const SPECS: Record<string, string>;

const MATRIX_VECTOR = `# Two matrices times a vector: the einsum ij,jk,k->i.
# An index that is not on the left of = is summed.
dim i = 16, j = 200, k = 100
input a[i, j], b[j, k], v[k]

output y[i] = a[i, j] * b[j, k] * v[k]

# It is cheaper to start with b * v than with a * b.
# Set i = 1 and k = 4, and see the order change.
`;

const OWN_NUMBERS = `# A const holds numbers of your own, so you can check the result by hand.
# Work on constants alone is done once, so a run has nothing left to multiply.
const a[2, 3] = [[1, 2, 3], [4, 5, 6]]
const v[3] = [1, 0, -1]
dim i = 2, j = 3, k = 3

output product[i] = a[i, j] * v[j]
output gram[j, k] = a[i, j] * a[i, k]
`;

const MATRIX_CHAIN = `# A plain einsum, as in NumPy, and then the shape of each operand.
# Change a size, and the best order changes with it.
ij,jk,kl,lm->im  256x512 512x512 512x128 128x8
`;

export const EXAMPLES = new Map([
  ['matrix-vector', MATRIX_VECTOR],
  ['own-numbers', OWN_NUMBERS],
  ['matrix-chain', MATRIX_CHAIN],
  ...Object.entries(SPECS),
]);

export const FIRST_EXAMPLE = 'matrix-vector';
