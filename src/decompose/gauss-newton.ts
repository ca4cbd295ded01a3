/**
 * Fits all the factors of any contraction at once, by the Levenberg-Marquardt method. With J the Jacobian of the tensor
 * with respect to its factors, a step solves (J' J + damping) step = J' residual by conjugate gradients. J is never
 * formed: autodiff gives its products. A step that lowers the error relaxes the damping, and one that does not is tried
 * again with more.
 */
import type { Tensor } from '../base/tensor.js';
import { jvp, vjp } from '../ir/autodiff.js';
import { map } from '../ir/build.js';
import type { Node } from '../ir/node.js';
import { sub } from '../ops/elementwise.js';
import { apply, lift } from '../runtime/trace/lift.js';
import type { Factorized } from './factorized.js';
import { innerProduct, normOf } from './target.js';

const INNER_STEPS = 25;
/** The inner solve stops once its squared residual has shrunk by this factor. */
const INNER_REDUCTION = 1e-4;
/** How often the damping is raised before a point counts as a minimum. */
const RETRIES = 12;
const DAMPING_AFTER_SUCCESS = 0.5;
const DAMPING_AFTER_FAILURE = 4;

/** One tensor for each factor. */
type Direction = readonly Tensor[];

function dot(a: Direction, b: Direction): number {
  return a.reduce((total, part, at) => total + innerProduct(part, b[at]), 0);
}

/** `a + scale * b`. */
function addScaled(a: Direction, scale: number, b: Direction): Tensor[] {
  return a.map((part, at) => lift('addScaled', [part, scale, b[at]], (x, s, y) => map('add', x, map('mul', s, y))));
}

/** `J' residual`, for the Jacobian J of the tensor with respect to its factors. */
function gradientOf(network: Factorized, residual: Tensor): Tensor[] {
  const build = (seed: Node, ...factors: Node[]): Node[] => vjp([network.build(factors)], [seed], factors);
  return apply({ key: `gradientOf${network.key}`, build }, [residual, ...network.factors]);
}

/** `J' J direction`. */
function curvature(network: Factorized, direction: Direction): Tensor[] {
  const build = (...nodes: Node[]): Node[] => {
    const factors = nodes.slice(0, nodes.length / 2);
    const tangents = nodes.slice(nodes.length / 2);
    const whole = [network.build(factors)];
    return vjp(whole, jvp(whole, factors, tangents), factors);
  };
  return apply({ key: `curvature${network.key}`, build }, [...network.factors, ...direction]);
}

/** The factors after the step that solves `(J' J + damping) step = gradient`. */
function stepped(network: Factorized, gradient: Direction, damping: number): readonly Tensor[] {
  let factors = network.factors;
  let residual = gradient;
  let direction = gradient;
  let squaredResidual = dot(gradient, gradient);
  const enough = INNER_REDUCTION * squaredResidual;
  for (let step = 0; step < INNER_STEPS && squaredResidual > enough; step++) {
    const image = addScaled(curvature(network, direction), damping, direction);
    const length = squaredResidual / dot(direction, image);
    const before = squaredResidual;
    factors = addScaled(factors, length, direction);
    residual = addScaled(residual, -length, image);
    squaredResidual = dot(residual, residual);
    direction = addScaled(residual, squaredResidual / before, direction);
  }
  return factors;
}

/** The Levenberg-Marquardt method, for a tensor of norm 1. */
export class GaussNewton {
  private damping = 1;
  private residual: Tensor;

  constructor(
    private readonly x: Tensor,
    public network: Factorized,
  ) {
    this.residual = sub(x, network);
  }

  /** Gives the new error, which is never higher. */
  step(): number {
    const gradient = gradientOf(this.network, this.residual);
    const error = normOf(this.residual);
    for (let retry = 0; retry < RETRIES; retry++) {
      const network = this.network.withFactors(stepped(this.network, gradient, this.damping * error));
      const residual = sub(this.x, network);
      const isBetter = normOf(residual) < error;
      this.damping *= isBetter ? DAMPING_AFTER_SUCCESS : DAMPING_AFTER_FAILURE;
      if (!isBetter) continue;
      this.network = network;
      this.residual = residual;
      break;
    }
    return normOf(this.residual);
  }
}
