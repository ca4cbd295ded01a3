/** The constants that have no row in `table.ts`. A line is a file and some of its constants. */

/** Size thresholds that no program of the table crosses. */
export const WITHOUT_A_PROGRAM = [
  // A merge that saves work is refused for the size of its largest tensor. Its brackets then cost what op by op does.
  'codegen/order/merging MAX_GROWTH SMALL_TENSOR',
  // Only with open sizes, which `test/runtime/variants.test.ts` runs from small to large.
  'codegen/order/cost FACTORS_FOR_A_CHOICE',
  'runtime/variants NEGLIGIBLE_WORK NEGLIGIBLE_ELEMENTS',
  // Only beyond the largest binding of a device, or the memory of WebAssembly.
  'codegen/wgsl/chaining MAX_BLOCKS',
  'ops/einsum SLICED_BYTES',
  // How a label is cut, in sliced contractions.
  'plan/blocks SMALL_LABEL',
  // Only for a loop that no load moves with, such as the place in a group of a 2:4 matrix, whose size is fixed.
  'codegen/cpu/packing MAX_UNROLLED',
  // Only on a machine with 16 lanes.
  'codegen/cpu/packing MAX_TRANSPOSED_LANES',
];

export const NO_SIZE_THRESHOLDS = [
  // Limits, beyond which a program is checked or refused.
  'ir/dims MAX_SAFE_STRIDE',
  'ir/notation/index-expression MAX_TERMS',
  'ir/notation/size-functions MAX_FORMULA_LENGTH',
  'codegen/c/library MAX_EMBEDDED_BYTES',
  'codegen/wasm/manifest MAX_PAGES',

  // Ranges of values.
  'ir/semiring-steps MAX_TERMS',
  'codegen/order/merging MAX_PLAIN_SCALE',
  'plan/elimination MAX_SIZE',

  // Margins by which one counted cost must beat another.
  'ir/gather-form MAX_WASTE',
  'plan/cuts MIN_OVERHEAD',
  'plan/reconfigure MIN_GAIN',
  'codegen/order/merging MAX_WORK',
  'codegen/order/order MAX_FOLDED_WORK',
  'codegen/schedule/sequence MAX_PEAK',

  // How widely or how long a search looks.
  'plan/elimination MAX_NOISE',
  'plan/greedy MAX_OPERAND_WEIGHT',
  'plan/refine MAX_MOVES_PER_LEAF MAX_ELIMINATIONS MAX_START_EXCESS MAX_FROZEN_EXPONENT MIN_PATIENCE',
  'plan/slice-moves MIN_COST_SHARE MIN_ROOM_SHARE',
  'codegen/order/gradient-trees MAX_EXTRA_OPERANDS MAX_TRIED',
  'codegen/order/subnetworks MAX_MATCHES',
  'codegen/schedule/chains MAX_LOOPS MAX_CANDIDATES MAX_DROPPED',
  'codegen/schedule/layout MAX_READERS',
  'codegen/wgsl/streaming MAX_UNROLLED_LOOPS',

  // Sizes of tiles and blocks to aim for, and terms of a cost model.
  'codegen/cpu/blocking MIN_COLUMNS MIN_TASK_POINTS',
  'codegen/cpu/locality MAX_GAP',
  'codegen/cpu/tiling MAX_ROWS',
  'codegen/wgsl/cost MAX_THREADS',
  'codegen/wgsl/streaming MAX_RESULTS MIN_TILES_ACROSS',
  'codegen/wgsl/tiles MAX_SUMS',

  // Widths of printed text.
  'codegen/c/embed MAX_ESCAPE',
  'codegen/c/text MAX_NAME MAX_COMMENT',
];
