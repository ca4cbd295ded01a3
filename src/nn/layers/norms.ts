/** Normalizations over the last axis's features, each with a learned scale. */

import { checkOptions } from '../../base/options.js';
import { checkReal } from '../../ir/build.js';
import type { Node } from '../../ir/node.js';
import { nonNegative, refuse } from '../../ops/arguments.js';
import { add, mul, rsqrt, stopGradient, sub, where } from '../../ops/elementwise.js';
import * as normalize from '../../ops/normalize.js';
import { Reduction } from '../../ops/reduction.js';
import { ones, zeros } from '../../ops/tensor.js';
import { Traced } from '../../runtime/trace/traced.js';
import type { Scope } from '../scope.js';
import { featuresOf } from './linear.js';

/** The options of `net.layerNorm` and `net.rmsNorm`. */
export interface LayerNormOptions {
  /** Added to the variance; 1e-5 by default. */
  epsilon?: number;
}

/** The options of `net.batchNorm`. */
export interface BatchNormOptions extends LayerNormOptions {
  /** The share of each batch in the running statistics; 0.1 by default. */
  momentum?: number;
}

export function rmsNorm(scope: Scope, x: Traced, options: LayerNormOptions): Traced {
  checkOptions(options, ['epsilon'], 'rmsNorm');
  const scale = scope.parameter('scale', ones([featuresOf(x, scope)]));
  return mul(normalize.rmsNorm(x, options), scale);
}

export function layerNorm(scope: Scope, x: Traced, options: LayerNormOptions): Traced {
  checkOptions(options, ['epsilon'], 'layerNorm');
  const shape = [featuresOf(x, scope)];
  return add(
    mul(normalize.layerNorm(x, options), scope.parameter('scale', ones(shape))),
    scope.parameter('bias', zeros(shape)),
  );
}

/** The batch's value while training, which also moves the running one towards it; otherwise the running one. */
function statistic(scope: Scope, name: string, initial: typeof zeros, batch: Node, momentum: number): Traced {
  const { registry } = scope;
  const full = scope.qualified(name);
  const running = new Traced(registry.declare(full, initial(batch.shape as number[]), 'state', true));
  // A shared layer moves it once for each use.
  const last = new Traced(registry.updates.get(full) ?? running.node);
  registry.updates.set(full, add(last, mul(momentum, sub(stopGradient(new Traced(batch)), last))).node);
  return where(new Traced(registry.training), new Traced(batch), running);
}

export function batchNorm(scope: Scope, x: Traced, options: BatchNormOptions): Traced {
  checkOptions(options, ['epsilon', 'momentum'], 'batchNorm');
  const { epsilon = 1e-5, momentum = 0.1 } = options;
  nonNegative('batchNorm', 'epsilon', epsilon);
  checkReal('batchNorm', [x.node]);
  if (!(momentum >= 0 && momentum <= 1)) refuse('batchNorm', 'momentum', 'from 0 to 1', momentum);
  const shape = [featuresOf(x, scope)];
  const over = new Reduction(
    'batchNorm',
    x.shape,
    x.shape.slice(1).map((_, axis) => axis),
  );
  const offsets = sub(x, statistic(scope, 'mean', zeros, over.mean(x.node), momentum));
  // A large mean is rounded by as much as the data varies. What that leaves over is subtracted too.
  const residue = stopGradient(new Traced(over.plainMean(offsets.node)));
  const centered = where(new Traced(scope.registry.training), sub(offsets, residue), offsets);
  const variance = statistic(scope, 'variance', ones, over.meanSquare(centered.node), momentum);
  const scale = mul(scope.parameter('scale', ones(shape)), rsqrt(add(variance, epsilon)));
  return add(mul(centered, scale), scope.parameter('bias', zeros(shape)));
}
