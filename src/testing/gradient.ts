/** Checks gradients against finite differences, in f64. */

import { resultType } from '../base/dtype.js';
import { EinloomError, suggestion } from '../base/errors.js';
import { checkOptions } from '../base/options.js';
import { createRandom } from '../base/random.js';
import type { Tensor } from '../base/tensor.js';
import { vjp } from '../ir/autodiff.js';
import { input } from '../ir/build.js';
import type { InputNode, Node } from '../ir/node.js';
import { parseSpec } from '../ir/notation/spec.js';
import { type Named, type Program, rewrite } from '../ir/program.js';
import { sameShape } from '../ir/size.js';
import type { Dims } from '../runtime/backend.js';
import { compileProgram } from '../runtime/compile.js';
import { interpret } from '../runtime/reference/interpret.js';
import { heldName, withStopsHeld } from './held.js';
import { CHECK_OPTIONS, type CheckOptions, checkAll, type Specs, type TestCase } from './property.js';
import { type Samples, samplesFor, sampleValues } from './samples.js';

/** The options of `checkGradient`. */
export interface GradientCheckOptions extends CheckOptions {
  /** Outputs that claim to be gradients, as in `{ dw: { of: 'loss', wrt: 'w' } }`, to check in place of autodiff. */
  gradients?: Record<string, { of: string; wrt: string }>;
}

/** The steps of the finite differences. One that agrees is enough, since another may cross a kink or drown in rounding. */
const STEPS = [1e-5, 1e-7, 1e-4];
const TOLERANCE = 1e-5;
/** The relative error of a value that the reference computes. */
const ROUNDING = 1e-14;
const NOT_FINITE = 'The outputs are not finite on random data, signed or positive, so no gradient could be checked.';

/** The claim that `gradient` is the derivative by `wrt` of the sum of `results` times `weights`. */
interface Claim {
  readonly title: string;
  readonly results: readonly Node[];
  readonly weights: readonly InputNode[];
  readonly wrt: InputNode;
  readonly gradient: Node;
}

/** The same program with every float in f64. */
function inF64(program: Program): Program {
  const widen = <T extends Node>(node: T): T =>
    node.dtype === 'i32' ? node : { ...node, dtype: resultType([node.dtype, 'f64']) };
  const inputs = new Map<Node, InputNode>(program.inputs.map((node) => [node, widen(node)]));
  const ends = rewrite(program, (node) => {
    if (node.kind === 'scan') return { ...node, body: inF64(node.body) };
    const wide = inputs.get(node) ?? widen(node);
    return wide.kind === 'constant' && wide.dtype !== 'i32' ? { ...wide, data: Float64Array.from(wide.data) } : wide;
  });
  return { ...ends, inputs: [...inputs.values()] };
}

/** The same in f64, with only inputs and outputs. */
function widened(program: Program): Program {
  const inputs = new Map<Node, InputNode>(program.inputs.map((node) => [node, { ...node, role: 'input' }]));
  const { outputs, updates } = rewrite(program, (node) => inputs.get(node) ?? node);
  return inF64({ inputs: [...inputs.values()], outputs: [...outputs, ...updates], updates: [] });
}

function autodiffClaims({ inputs, outputs }: Program): Claim[] {
  const results = outputs.map(({ node }) => node).filter((node) => node.dtype !== 'i32');
  const weights = results.map((node, at) => input(`weight of result ${at}`, node.shape, node.dtype));
  const floats = inputs.filter((node) => node.dtype !== 'i32');
  return vjp(results, weights, floats).map((gradient, at) => {
    const wrt = floats[at];
    return { title: `The gradient with respect to '${wrt.name}'`, results, weights, wrt, gradient };
  });
}

function statedClaims({ inputs, outputs }: Program, stated: NonNullable<GradientCheckOptions['gradients']>): Claim[] {
  const find = <T extends Named | InputNode>(list: readonly T[], name: string, what: string): T => {
    const found = list.find((item) => item.name === name);
    if (found) return found;
    const names = list.map((item) => item.name);
    throw new EinloomError('name', `The spec has no ${what} '${name}'.${suggestion(name, names)}`);
  };
  return Object.entries(stated).map(([name, { of, wrt: target }]) => {
    const gradient = find(outputs, name, 'output').node;
    const loss = find(outputs, of, 'output').node;
    const wrt = find(inputs, target, 'input');
    if (loss.shape.length > 0 || !sameShape(gradient.shape, wrt.shape)) {
      throw new EinloomError('shape', `'${of}' must be a scalar, and '${name}' must have the shape of '${target}'.`);
    }
    return {
      title: `'${name}', as the gradient of '${of}' with respect to '${target}',`,
      results: [loss],
      weights: [],
      wrt,
      gradient,
    };
  });
}

const named = (nodes: readonly Node[]): Named[] => nodes.map((node, at) => ({ name: `result ${at}`, node }));

/** The function that a claim is about. What `stopGradient` hides is held at its value for the samples. */
function objective(
  { results, weights }: Claim,
  program: Program,
  samples: Samples,
  dims: Dims,
): (values: Samples) => number[] {
  const frozen = { ...program, outputs: named(withStopsHeld(results)) };
  const held = [...samples].map(([name, value]) => [heldName(name), value] as const);
  return (values) => {
    const all = new Map([...held, ...values]);
    return interpret(frozen, all, dims).outputs.flatMap(({ data }, k) => {
      const weight = weights[k] && (samples.get(weights[k].name) as Tensor).data;
      return Array.from(data, (value, at) => value * (weight?.[at] ?? 1));
    });
  };
}

const total = (terms: ArrayLike<number>): number => Array.from(terms).reduce((sum, term) => sum + term, 0);

/** Compares slopes along one random direction. */
function disagreement(
  claim: Claim,
  gradient: Tensor,
  terms: (values: Samples) => number[],
  samples: Samples,
  seed: number,
): string | undefined {
  const { data, shape } = samples.get(claim.wrt.name) as Tensor;
  const random = createRandom(seed);
  const direction = Float64Array.from(data, () => 2 * random() - 1);
  const termsAt = (step: number): number[] =>
    terms(new Map(samples).set(claim.wrt.name, { shape, data: direction.map((way, k) => data[k] + step * way) }));
  const parts = direction.map((way, k) => way * gradient.data[k]);
  const slope = total(parts);
  const scale = total(parts.map(Math.abs));
  const measured: number[] = [];
  for (const step of STEPS) {
    const ahead = termsAt(step);
    const behind = termsAt(-step);
    const noise = (ROUNDING * (1 + total(ahead.map(Math.abs)))) / step;
    measured.push(total(ahead.map((value, k) => value - behind[k])) / (2 * step));
    if (Math.abs(measured[measured.length - 1] - slope) <= TOLERANCE * scale + noise) return undefined;
  }
  return `${claim.title} gives a slope of ${slope} along a random direction, but finite differences give ${measured[0]}.`;
}

async function check(
  { program: source, dims, seed }: TestCase,
  { gradients }: GradientCheckOptions,
): Promise<string | undefined> {
  const wide = widened(source);
  const claims = gradients ? statedClaims(wide, gradients) : autodiffClaims(wide);
  const program = { ...wide, inputs: [...wide.inputs, ...(claims[0]?.weights ?? [])] };
  const isDefined = (values: Samples): boolean =>
    interpret(wide, values, dims).outputs.every(({ data }) => data.every(Number.isFinite));
  const kinds = ['signed', 'positive'] as const;
  const samples = kinds.map((kind) => sampleValues(program, { seed, dims, kind })).find(isDefined);
  if (!samples) return NOT_FINITE;
  const kernel = await compileProgram({ ...program, outputs: named(claims.map((claim) => claim.gradient)) });
  const found = Object.values(kernel.runSync(samplesFor(program, samples, 'input')));
  kernel.dispose();
  return claims
    .map((claim, at) => disagreement(claim, found[at], objective(claim, program, samples, dims), samples, seed))
    .find(Boolean);
}

/**
 * Differentiates all the outputs of specs with respect to each float input, param and state, compiles that in f64,
 * and compares it with finite differences of the reference back end. It rejects as `checkKernel` does.
 *
 * @param specs The text of a spec, or an arbitrary of them such as `networks()`.
 * @param options The number of `runs`, their `seed`, and any `gradients` of your own to check.
 * @example
 * const spec = `dim i = 4
 *   input x[i], w[i]
 *   output y[] = tanh(x[i] * w[i])`;
 * await checkGradient(spec, { runs: 3 });
 */
export async function checkGradient(specs: Specs, options: GradientCheckOptions = {}): Promise<void> {
  checkOptions(options, [...CHECK_OPTIONS, 'gradients'], 'checkGradient');
  if (typeof specs === 'string' && options.gradients) statedClaims(parseSpec(specs), options.gradients);
  let isTested = false;
  // A case outside a function's domain proves nothing either way, but some case must be inside.
  const lenient = async (testCase: TestCase): Promise<string | undefined> => {
    const problem = await check(testCase, options);
    isTested ||= problem !== NOT_FINITE;
    return problem === NOT_FINITE ? undefined : problem;
  };
  await checkAll(specs, lenient, options);
  if (!isTested) throw new EinloomError('check', NOT_FINITE);
}
