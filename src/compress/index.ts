export type { Compressed, Footprint, LayerReport, Report } from './report.js';
export type { SelectionOptions, SkippedLayer } from './selection.js';
export { type TensorialNetworkOptions, tensorialNetwork } from './tensorial-networks.js';
export type { TuningOptions } from './tuning.js';
