/**
 * Every size threshold of the compiler: each constant that an operand count, a loop length, a tensor size or a depth is
 * compared with, to choose an algorithm or a form. A row has the constant, what changes there, and a program of a size.
 *
 * - `at` gives the size at which the program meets the threshold, from the constant. By default that is the constant.
 * - `within` gives two sizes instead, between which that size is searched for. `sizes` gives the sizes themselves.
 * - `tunedTo` replaces a constant that only a large program would reach, or that decides nothing for a small one.
 * - `target` is one of `targets.ts`, and by default `wasm`.
 * - `degree` is the power of the size that the program's cost grows with, and by default 1.
 * - `trades` allows a count a larger jump, for a reason that the row gives.
 * - `counts` names the counts to compare, if not all.
 * - `mayFall` says that the larger size may cost much less.
 * - `keepsForm` says that both sides must give the same code, since only the way to find it changes.
 * - `isSlow` leaves the row to EINLOOM_THOROUGH.
 */
import { e } from './compiler.js';
import {
  bestOfTable,
  convolution,
  deep,
  gradient,
  ids,
  layers,
  logProduct,
  matrixChain,
  outerMaxima,
  pairwiseSum,
  product,
  program,
  recurrence,
  repeated,
  ring,
  sumOf,
  times,
  transposedProduct,
} from './programs.js';

const row = (constant, change, programOf, options = {}) => ({ constant, change, programOf, ...options });
const rowFor = (target) => (constant, change, programOf, options) =>
  row(constant, change, programOf, { target, ...options });
const planner = rowFor('planner');
const threads = rowFor('threads');
const webgpu = rowFor('webgpu');
const eager = rowFor('eager');

const ofVector = (body) => (n) => program([[n]], body);
const isPrime = (n) => times(n - 2, (at) => at + 2).every((divisor) => n % divisor !== 0);
const primeAfter = (n) => (isPrime(n + 1) ? n + 1 : primeAfter(n + 1));
const primeBefore = (n) => (isPrime(n - 1) ? n - 1 : primeBefore(n - 1));
const primesAround = (prime) => [primeBefore(prime), prime, primeAfter(prime)];
const transform = (n) => program([[n, 2]], (z) => e.fft(z));
const rowSums = (rows, n) => program([[rows, n]], (x) => e.sum(x, { axis: 1 }));

/** The counts of a product in the log semiring include its fallback, which few runs take. */
const WITH_FALLBACK = { multiplyAdds: 1.6, points: 2.2 };

// biome-ignore format: a row reads best as its constant, its change and its program
export const THRESHOLDS = [
  row('ir/intern MAX_COMPARED_LENGTH', 'equal constants are no longer found to be one',
    (n) => program([[n]], (x) => e.add(e.mul(x, e.arange(n)), e.arange(n)))),
  // A cliff: the vector is left out of the merged network, so the chain costs what it does op by op.
  row('ir/merge MAX_MERGED_OPERANDS', 'nested products are no longer ordered as one network',
    (n) => matrixChain(n, 8), { trades: { multiplyAdds: 8, points: 8 } }),
  row('ir/pieces FAN_IN', 'the pieces of a concat are added in a tree',
    (n) => program(times(n, () => [3, 5]), (...pieces) => e.concat(pieces))),
  row('ir/functions MAX_EXPANDED_POWER', 'a power is no longer written as products',
    (n) => program([[9]], (x) => [e.pow(x, n), e.pow(e.sub(x, 2), -n)])),
  row('ir/gather-form MIN_DEPTH', "a strided convolution's gradient stores its products and scatters them",
    (n) => convolution({ length: 33, taps: 3, from: 4, to: n, stride: 2 }, gradient)),
  // Gathering multiplies by zeros, to save the memory.
  row('ir/gather-form MAX_GROWTH', 'those products are too many to store',
    (n) => convolution({ length: 2 * n, taps: n, from: 2, to: 8 }, gradient),
    { tunedTo: 2, within: () => [12, 20], degree: 2, trades: { multiplyAdds: 1.5 } }),
  row('ir/semiring-steps MIN_TERMS', 'a product in the log semiring goes through an ordinary one',
    (n) => logProduct(16, n, 16), { at: (terms) => terms / 256, trades: WITH_FALLBACK }),
  row('ir/semiring-steps MIN_REUSE', 'the same, by the length of the sum',
    (n) => logProduct(48, n, 48), { trades: WITH_FALLBACK }),
  // The loop computes again what it would otherwise keep.
  row('ir/loop MAX_GROWTH', "a weight's gradient is summed inside the loop",
    (n) => recurrence(n, gradient), { within: () => [32, 64], trades: { multiplyAdds: 1.4 } }),

  planner('plan/search MAX_UNBOUNDED', 'a greedy order bounds the exact search',
    ring, { keepsForm: true }),
  planner('plan/search MAX_EXACT', 'the search is no longer exact',
    ring),
  planner('plan/search MAX_EXACT_ON_BUDGET', 'nor is it when effort is granted',
    (n) => ring(n, { iterations: 2e6 }), { tunedTo: 15, isSlow: true }),
  planner('plan/path MAX_EXACT', 'one entry of a given path is ordered greedily',
    (n) => ring(n, { path: [times(n, (at) => at)] })),
  // What slicing adds moves in steps, under either search.
  planner('plan/slice MAX_EXACT', 'the exact search no longer follows each cut',
    (n) => ring(n, { memoryLimit: 4 * 24 * 24 * n }, undefined, 23), { trades: { multiplyAdds: 1.6 }, isSlow: true }),
  planner('plan/refine MAX_BITS', 'an order is no longer annealed',
    (n) => ring(n, { iterations: 20_000 }), { tunedTo: 400, at: Math.sqrt }),

  row('codegen/order/subnetworks MAX_SHARING_OPERANDS', 'two networks are planned apart',
    (n) => ring(n, {}, (y, [first, ...rest]) => [y, e.einsum(ring(n).network, e.abs(first), ...rest)]), { tunedTo: 5 }),
  row('codegen/order/loops MAX_GROWTH', 'work on the slices of a scan stays in the loop',
    recurrence, { within: () => [48, 112] }),

  row('codegen/fuse/storing MAX_DEPTH', 'a chain of elementwise work is cut',
    (n) => program([[9]], (x) => deep(x, n)), { within: (depth) => [depth - 4, depth + 4] }),
  row('codegen/fuse/storing MAX_PENDING', 'a sum of products is stored part of the way',
    (n) => program([[4, 4], ...times(n, () => [4, 4])], (x, ...ws) => sumOf(ws.map((w) => e.matmul(x, w)))),
    { within: (count) => [count - 2, count + 3] }),
  row('codegen/fuse/storing MAX_REPEATED_OPS', 'elementwise work with two readers is stored',
    (n) => program([[6, 5]], (x) => [0, 1].map((axis) => e.sum(deep(x, n), { axis })))),
  row('codegen/fuse/storing MAX_RECOMPUTATIONS', 'an outer map is stored for its reductions',
    (n) => outerMaxima(6, n)),
  row('codegen/fuse/outer MIN_GROWTH', 'a map of broadcasts is computed again by each reduction',
    (n) => outerMaxima(n, 2)),
  row('codegen/fuse/borders MIN_REUSE', 'a padded operand is copied with its border',
    (n) => convolution({ length: 20, taps: n, padding: 1 }), { at: (reuse) => reuse + 1 }),
  row('codegen/fuse/branches MIN_TERMS', 'a branch that is not taken is skipped',
    (n) => program([[4, n], [n, 4], []], (a, b, c) => e.where(e.greater(c, 0), e.matmul(a, b), 1)), { within: () => [200, 300] }),
  row('codegen/fuse/branches MIN_TERMS_PER_ELEMENT', 'the same, by the terms for each element',
    (n) => program([[64, n], [n, 64], []], (a, b, c) => e.where(e.less(c, 0), e.matmul(a, b), 1))),

  row('codegen/schedule/chains MAX_LENGTH', 'a chain of nests is cut',
    (n) => layers(n, 32768, 16), { tunedTo: 3, isSlow: true }),
  row('codegen/schedule/layout MIN_WORK', 'the layout of an intermediate is chosen',
    (n) => program([[n, 4, 8], [8, 8], [4, 8]], (x, u, v) => e.einsum('rab,ao->bro', e.relu(e.einsum('bai,ir->rab', x, u)), v)),
    { at: ({ run }) => run / 512 }),
  row('codegen/schedule/arena BATCH', 'buffers are placed in batches',
    (n) => layers(n, 4, 4), { tunedTo: 8, within: () => [2, 16] }),
  row('codegen/schedule/collisions MAX_COLLISIONS', 'a scatter adds in f64',
    (n) => program([[n], ids(n, 3)], (x, at) => e.scatterAdd(x, at, 3))),

  row('codegen/cpu/blocking SUM_TERMS', 'a sum is added up in blocks',
    (n) => product(4, n, 8)),
  row('codegen/cpu/blocking PACKED_SUM_TERMS', 'the blocks are shorter where rows are packed',
    (n) => transposedProduct(64, n, 64), { at: (terms) => 1.5 * terms, isSlow: true }),
  row('codegen/cpu/blocking MAX_TILE_EPILOGUE', 'the work after a sum gets a loop of its own',
    (n) => product(8, 8, 8, (y) => repeated(n, (z) => e.tanh(z), y)), { within: () => [0, 8] }),
  row('codegen/cpu/blocking MIN_STAGED_TERMS', 'so does any such work, where vectors are paired',
    (n) => product(16, n, 16, e.relu), { target: 'paired' }),
  row('codegen/cpu/blocking TRANSPOSED_SIDE', 'a transpose is done in blocks',
    (n) => program([[n, n]], (x) => e.transpose(x)), { degree: 2 }),
  row('codegen/cpu/operands MAX_STREAMS', 'distant rows are summed a few at a time',
    (n) => product(1, n, 16400), { isSlow: true }),
  row('codegen/cpu/operands FAR_BYTES', 'the same, by the distance',
    (n) => product(1, 4200, n), { at: (bytes) => bytes / 4 }),
  row('codegen/cpu/operands MIN_ROW', 'rows are packed by vectors',
    (n) => program([[64, n], [n, 64]], (a, b) => e.matmul(e.tanh(a), b))),
  row('codegen/cpu/packing ALIASING_LENGTH', 'packed panels get a gap',
    (n) => program([[64, n], [64, n]], (a, b) => e.einsum('ik,jk->ij', a, b)),
    { sizes: (length) => [length / 8 - 1, length / 8] }),
  row('codegen/cpu/routine MAX_PACKED_BYTES', 'an operand is packed block by block, not whole',
    (n) => product(600, n, 256), { tunedTo: 1 << 16, at: (bytes) => bytes / 1024, isSlow: true }),
  row('codegen/cpu/routine MIN_REPACKINGS', 'an operand is packed whole, not once for each block',
    (n) => product(n, 64, 256), { at: (blocks) => 256 * (blocks - 1), isSlow: true }),
  row('codegen/cpu/splitting PART_SIZE', 'a nest is cut into several functions',
    (n) => program([[5]], (x) => pairwiseSum(times(n, (at) => e.abs(e.sub(x, at / n))))), { tunedTo: 16, within: () => [4, 32] }),
  row('codegen/cpu/tiling SHORT_SUM', 'a sum is no longer written out',
    (n) => product(8, n, 8)),
  row('codegen/cpu/tiling LONG_BODY', 'an elementwise loop is no longer unrolled',
    (n) => program([[70]], (x) => deep(x, n)), { within: () => [2, 24] }),
  threads('codegen/cpu/pass MIN_SHARED_CYCLES', 'threads share a pass',
    (n) => product(n, 64, 64), { within: () => [16, 400] }),
  threads('codegen/cpu/slabs MIN_BYTES', 'an input is copied slab by slab',
    (n) => product(n, 64, 48), { at: (bytes) => bytes / 256 }),
  threads('codegen/cpu/routine MIN_SUM_BLOCKS', 'threads share the blocks of a sum',
    (n) => product(16, 1024 * n, 16)),
  threads('codegen/cpu/routine FEW_TASKS', 'threads have tasks enough without that',
    (n) => program([[n, 8, 4096], [n, 4096, 8]], (a, b) => e.matmul(a, b)), { within: () => [2, 12], isSlow: true }),
  threads('codegen/cpu/routine MAX_BLOCK_SUMS', 'the sums of those blocks are too large for that',
    (n) => product(16, 1024 * n, 16), { tunedTo: 5 * 1024, at: (bytes) => bytes / 1024 }),

  webgpu('codegen/wgsl/sums MAX_PLAIN_TERMS', 'a thread sums in runs',
    (n) => program([[n, 256]], (x) => e.sum(x, { axis: 0 })), { tunedTo: 4, within: () => [2, 64] }),
  webgpu('codegen/wgsl/tiling MIN_SIDE', 'a product may be tiled',
    (n) => product(256, n, 256)),
  webgpu('codegen/wgsl/tiling LONG_SIDE', 'a product is tiled without a comparison',
    (n) => product(n, 32, n), { degree: 2 }),
  webgpu('codegen/wgsl/tiling PLAIN_TERMS', 'the same, by the length of its sum',
    (n) => product(32, n, 32), { at: ({ least }) => least }),
  webgpu('codegen/wgsl/cost HEAVY_WORK', 'the same, by its work',
    (n) => product(32, n, 32), { sizes: (work) => [0, 1].map((step) => Math.floor(work / 1024) + step) }),
  webgpu('codegen/wgsl/tiled MAX_UNROLLED_EPILOGUE', "the work after a tile's sum is a loop",
    (n) => product(64, 32, 64, (y) => deep(y, n)), { within: () => [1, 40] }),
  webgpu('codegen/wgsl/streaming MAX_UNROLLED', 'a thread takes fewer results',
    (n) => program([[256, 4], [4, 256]], (a, b) => deep(e.matmul(a, b), n)), { tunedTo: 64, within: () => [1, 16] }),
  webgpu('codegen/wgsl/packing MIN_REUSE', 'an operand is copied for the tiles',
    (n) => program([[n, 8, 4], [32, 4, 8]], (a, b) => e.einsum('iab,jba->ij', a, b))),
  webgpu('codegen/wgsl/strategy MIN_SPLIT_WORK', 'a sum may be split between dispatches',
    (n) => rowSums(1, n), { tunedTo: 2 ** 16 }),
  webgpu('codegen/wgsl/strategy MIN_TERMS_PER_PART', 'the same, by the terms of a part',
    (n) => rowSums(1, n), { tunedTo: 2 ** 15, at: (terms) => 2 * terms }),
  webgpu('codegen/wgsl/strategy MAX_SPLIT_RESULTS', 'a sum is split into fewer parts',
    (n) => rowSums(n, 2 ** 16), { tunedTo: 256, sizes: () => [4, 5, 6, 7, 8] }),
  webgpu('codegen/wgsl/chaining MAX_TERMS', 'nests with longer sums form no chain',
    (n) => program([[64, n]], (x) => e.softmax(x))),
  webgpu('codegen/wgsl/chaining MAX_HELD', "a chain's intermediates leave the registers",
    (n) => layers(2, 4096, n), { tunedTo: 8, within: () => [2, 10], degree: 2 }),
  webgpu('codegen/wgsl/chaining MAX_WRITTEN_OUT', 'a chain is no longer written out for one thread',
    (n) => layers(2, 4096, n), { tunedTo: 64, within: () => [2, 10], degree: 2 }),
  webgpu('codegen/wgsl/chaining MAX_WORKGROUP_BYTES', 'a chain takes smaller blocks',
    (n) => layers(2, 256, n), { tunedTo: 256, within: () => [16, 32], degree: 2, isSlow: true }),

  row('ops/fourier-factors RADIX', 'a transform has several factors',
    transform, { degree: 2 }),
  // A cliff: the convolution saves the memory of a dense matrix, but saves arithmetic only from a length of about 110.
  row('ops/fourier-factors MAX_PRIME', "a prime length goes through Bluestein's convolution",
    transform, { sizes: primesAround, degree: 2, trades: { multiplyAdds: 2.7, points: 4 }, mayFall: true }),
  row('ops/cumsum BLOCK', 'running sums are taken in blocks',
    ofVector((x) => e.cumsum(x)), { at: (block) => 2 * block, degree: 2, mayFall: true }),
  row('ops/reduction EXACT_IN_F32', 'argmax counts positions in f64',
    ofVector((x) => e.argmax(x)), { tunedTo: 64 }),
  row('ops/sort MAX_COUNTED', 'a network sorts, in place of counting',
    ofVector((x) => e.argsort(x)), { degree: 2, mayFall: true }),
  // The groups are sorted by counting, whose comparisons count as multiply-adds. A network's do not.
  row('ops/sort MIN_GROUP', 'topk first picks groups',
    ofVector((x) => e.topk(x, 10).indices), { at: (size) => 10 * size ** 2, counts: ['bytes'], isSlow: true }),
  row('ops/sort MAX_LENGTH_IN_F32', 'positions are sorted in f64',
    ofVector((x) => e.argsort(x)), { tunedTo: 200, isSlow: true }),
  row('ops/traceback MAX_LOOKUPS', 'the traceback searches the indices that it cannot look up',
    bestOfTable, { degree: 5 }),

  eager('runtime/moves LONG_RUN', 'a run is copied at once',
    (n) => program([[3, n + 2]], (x) => e.slice(x, { axis: 1, start: 1, stop: n + 1 }))),
  eager('runtime/moves MAX_SINGLE_ELEMENTS', 'a kernel moves the elements',
    (n) => program([[n, 2], ids(n, n)], (x, at) => [e.transpose(x), e.gather(x, at)]), { tunedTo: 64, at: (count) => count / 2 }),
];
