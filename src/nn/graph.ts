/** The program inside a model, and putting it to work on other nodes. */

import type { DType } from '../base/dtype.js';
import { EinloomError, suggestion } from '../base/errors.js';
import { cast, expanded, input, scalar } from '../ir/build.js';
import { layoutAdvice } from '../ir/channels.js';
import { dimSources } from '../ir/dims.js';
import { childrenOf, type InputNode, type Node, scalarValue } from '../ir/node.js';
import { inputsOf, type Named, nodesOf, type Program, postOrder, rewrite } from '../ir/program.js';
import { resized, resizedSize } from '../ir/resize.js';
import { formatShape, minus, quotient, type Size, sameShape } from '../ir/size.js';
import { integerAdvice } from '../ops/lookup.js';
import { type ActivationKind, activationName, activationNamesOf, type Layer } from './layer.js';
import { STEP, TRAINING } from './scope.js';

/** The inputs that a caller gives. */
export function givenInputs(program: Program): InputNode[] {
  return inputsOf(program, 'input').filter(({ name }) => name !== TRAINING && name !== STEP);
}

/** The inputs that a model has values for: its params and its state. */
export const boundInputs = (program: Program): InputNode[] => program.inputs.filter(({ role }) => role !== 'input');

/** A program's outputs by name. Every layer looks up several, so searching the list would take quadratic time. */
const outputsByName = new WeakMap<readonly Named[], Map<string, Named>>();

export function endNamed(program: Program, name: string): Named {
  const byName = outputsByName.get(program.outputs) ?? new Map(program.outputs.map((end) => [end.name, end]));
  outputsByName.set(program.outputs, byName);
  const found = byName.get(name);
  if (found) return found;
  const advice = suggestion(
    name,
    program.outputs.map((output) => output.name),
  );
  throw new EinloomError('name', `The model has no output or activation '${name}'.${advice}`);
}

/** The node of one of a layer's activations. */
export function nodeAt(program: Program, { name }: Pick<Layer, 'name'>, kind: ActivationKind, use = 1): Node {
  return endNamed(program, activationName(name, kind, use)).node;
}

/** The same for each use of the layer. */
export function nodesAt(program: Program, layer: Pick<Layer, 'name' | 'uses'>, kind: ActivationKind): Node[] {
  return activationNamesOf(layer, kind).map((name) => endNamed(program, name).node);
}

/** The parameters that a layer's product and weight depend on, other than through the layer's input. */
export function parametersOf(program: Program, layer: Pick<Layer, 'name' | 'uses'>): string[] {
  const [x, ...product] = layer.uses > 0 ? [nodeAt(program, layer, 'input'), nodeAt(program, layer, 'product')] : [];
  const roots = [...product, nodeAt(program, layer, 'weight')];
  const nodes = postOrder(roots, (node) => (node === x ? [] : childrenOf(node)));
  return nodes.flatMap((node) => (node !== x && node.kind === 'input' && node.role === 'param' ? node.name : []));
}

/** The sizes of the open dimensions, given the nodes for the inputs. */
function solveSizes(program: Program, given: ReadonlyMap<string, Node>): Map<string, Size> {
  const sizes = new Map<string, Size>();
  for (const { dim, input: place, axis, scale, rest } of dimSources(program)) {
    const length = given.get(inputsOf(program, 'input')[place].name)?.shape[axis];
    const size =
      length === undefined ? undefined : quotient(minus(length, resizedSize(rest, sizes)), resizedSize(scale, sizes));
    if (size !== undefined) sizes.set(dim.name, size);
  }
  return sizes;
}

/** The node given for an input, in the input's type. `declared` has the solved sizes, and `original` the open ones. */
function checked(declared: InputNode, original: InputNode, node: Node): Node {
  if (!sameShape(declared.shape, node.shape)) {
    const shapes = `${formatShape(original.shape)}, but has shape ${formatShape(node.shape)}`;
    const advice = layoutAdvice(declared.name, node.shape, original.shape);
    throw new EinloomError('shape', `The model's input '${declared.name}' must have shape ${shapes}.${advice}`);
  }
  if (declared.role !== 'input' || node.dtype === declared.dtype) return node;
  if (declared.dtype === 'i32' && node.dtype !== 'i32')
    throw new EinloomError(
      'dtype',
      `The model's input '${declared.name}' must be i32, but its values are ${node.dtype}. ${integerAdvice(declared.name)}`,
    );
  return cast(expanded(node), declared.dtype as DType);
}

/**
 * Inlines a model's program: gives its outputs and updates, with these nodes in place of its inputs, params and state.
 * With a `step` it trains, and without one it predicts. Each `where` on that choice is resolved here and not in the
 * kernel, so that the branch not taken is never differentiated.
 */
export function instantiate(program: Program, given: ReadonlyMap<string, Node>, step?: Node): Omit<Program, 'inputs'> {
  const sized = resized(program, solveSizes(program, given));
  const hidden = new Map([
    [TRAINING, scalar(Number(step !== undefined), 'f32')],
    [STEP, step ?? scalar(0, 'f32')],
  ]);
  const nodes = new Map<Node, Node>();
  for (const [at, declared] of sized.inputs.entries()) {
    const node = hidden.get(declared.name) ?? given.get(declared.name);
    if (node) nodes.set(declared, checked(declared, program.inputs[at], node));
  }
  return rewrite(sized, (node) => {
    const test = node.kind === 'map' && node.op === 'where' ? scalarValue(node.args[0]) : undefined;
    const chosen = test === undefined ? undefined : childrenOf(node)[test === 0 ? 2 : 1];
    return chosen && sameShape(chosen.shape, node.shape) ? chosen : (nodes.get(node) ?? node);
  });
}

/** Makes a node's replacement. `current` gives what an earlier node has become. */
export type Replacer = (current: (node: Node) => Node) => Node;

/** Replaces nodes. Each replacement is made when its turn comes. */
export function replaceNodes(program: Program, replacements: ReadonlyMap<Node, Replacer>): Program {
  const done = new Map<Node, Node>();
  return rewrite(program, (node, original) => {
    done.set(original, replacements.get(original)?.((earlier) => done.get(earlier) ?? earlier) ?? node);
    return done.get(original) as Node;
  });
}

/** The program from a layer's input to its product. */
export function isolated(program: Program, layer: Layer, use = 1): Program {
  const x = nodeAt(program, layer, 'input', use);
  const y = nodeAt(program, layer, 'product', use);
  const standIn = input('', x.shape, x.dtype);
  const alone = replaceNodes(
    { inputs: [], outputs: [{ name: 'y', node: y }], updates: [] },
    new Map([[x, () => standIn]]),
  );
  return { ...alone, inputs: nodesOf(alone).filter((node) => node.kind === 'input') };
}
