/**
 * Which entries of a tensor a fit sees: all of them, those under a mask, or a list. A fit's contractions are written
 * once against `Sampling`, which lays the known entries out as a whole tensor in the first two cases and as a vector in
 * the third.
 */
import { elementCount, type Tensor } from '../base/tensor.js';
import { einsum } from '../ops/einsum.js';
import { mul } from '../ops/elementwise.js';
import { gather, scatterAdd } from '../ops/lookup.js';
import { sum } from '../ops/reduce.js';
import { fused } from '../runtime/trace/lift.js';
import type { Traced } from '../runtime/trace/traced.js';
import { byMode, type Labels, type Modes, sizesOf } from './diagram.js';
import type { Factorized } from './factorized.js';
import type { FitTarget } from './target.js';

/** An operand of a contraction. */
export interface LabelledOperand {
  readonly labels: Labels;
  readonly value: Traced;
}

/** Contractions over the known entries, inside a trace. A factor's labels are its modes, then its bonds. */
export interface Sampling {
  /** The labels of a tensor that has a value for each known entry. */
  readonly labels: Labels;
  /** A factor as an operand beside such a tensor. */
  read(factor: LabelledOperand): LabelledOperand;
  /** The product of factors at the known entries, and zero at any others. */
  predict(factors: readonly LabelledOperand[]): Traced;
  /** The product of operands, summed into a tensor with the labels of a factor, or with its modes alone. */
  collect(operands: readonly LabelledOperand[], labels: Labels): Traced;
}

/** The data of a fit. */
export interface Observations {
  /** The known values, of norm 1, with zeros for any others. If all are known, they may be given as factors. */
  readonly values: Tensor | Factorized;
  /** How many values are known, and what fraction of the tensor that is. */
  readonly count: number;
  readonly density: number;
  readonly isComplete: boolean;
  /** Runs a function of these tensors as one kernel. `key` is as for `fused`. */
  run(
    key: string,
    tensors: readonly (Tensor | Factorized | number)[],
    fn: (sampling: Sampling, ...values: Traced[]) => Traced[],
  ): Tensor[];
}

function contracted(operands: readonly LabelledOperand[], output: Labels): Traced {
  return einsum({ inputs: operands.map(({ labels }) => labels), output }, ...operands.map(({ value }) => value));
}

function denseSampling(labels: Labels, mask?: Traced): Sampling {
  return {
    labels,
    read: (factor) => factor,
    predict: (factors) => (mask ? mul(mask, contracted(factors, labels)) : contracted(factors, labels)),
    collect: contracted,
  };
}

/** The label that runs over a list of entries. */
const ENTRY = 'entry';

/** For factors with one mode each. `ids` has, for each mode, the position of every entry along it. */
function listSampling(modes: Modes, ids: readonly Traced[]): Sampling {
  const idsOf = (mode: string): Traced => ids[modes.output.flat().indexOf(mode)];
  const read = ({ labels: [mode, ...bonds], value }: LabelledOperand): LabelledOperand => ({
    labels: [ENTRY, ...bonds],
    value: gather(value, idsOf(mode)),
  });
  return {
    labels: [ENTRY],
    read,
    predict: (factors) => contracted(factors.map(read), [ENTRY]),
    collect: (operands, [mode, ...bonds]) =>
      scatterAdd(contracted(operands, [ENTRY, ...bonds]), idsOf(mode), sizesOf(modes, [mode])[0]),
  };
}

/** `values` has one axis for each mode. */
export function completeObservations(values: Tensor | Factorized, modes: Modes): Observations {
  const labels = modes.output.flat();
  return {
    values,
    count: elementCount(values.shape),
    density: 1,
    isComplete: true,
    run: (key, tensors, fn) => fused(`${key} ${labels}`, tensors, (...traced) => fn(denseSampling(labels), ...traced)),
  };
}

function maskedObservations(values: Tensor, mask: Tensor, modes: Modes): Observations {
  const labels = modes.output.flat();
  const count = sum(mask).data[0];
  return {
    values,
    count,
    density: count / elementCount(values.shape),
    isComplete: false,
    run: (key, tensors, fn) =>
      fused(`${key} masked ${labels}`, [mask, ...tensors], (known, ...traced) =>
        fn(denseSampling(labels, known), ...traced),
      ),
  };
}

function listedObservations(values: Tensor, ids: readonly Tensor[], modes: Modes): Observations {
  const shape = sizesOf(modes, modes.output.flat());
  const [count] = values.shape;
  return {
    values,
    count,
    density: count / elementCount(shape),
    isComplete: false,
    run: (key, tensors, fn) =>
      fused(`${key} listed ${shape}`, [...ids, ...tensors], (...traced) =>
        fn(listSampling(modes, traced.slice(0, ids.length)), ...traced.slice(ids.length)),
      ),
  };
}

/** Under a mask, the padding of split axes is unknown. */
export function observationsOf({ x, mask, ids }: FitTarget, modes: Modes): Observations {
  if (ids) return listedObservations(x, ids, modes);
  const values = byMode(x, modes);
  return mask ? maskedObservations(values, byMode(mask, modes), modes) : completeObservations(values, modes);
}
