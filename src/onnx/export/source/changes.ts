/**
 * Finds whether a model differs from the file that it was read from only in ways that `patch.ts` can write: by the
 * values of parameters, and by weights that became parameters or products of them.
 *
 * Both programs get a stand-in for each such weight, and must then print as the same spec.
 */

import type { Tensor } from '../../../base/tensor.js';
import { ranksOf } from '../../../decompose/diagram.js';
import { input } from '../../../ir/build.js';
import type { Node } from '../../../ir/node.js';
import { printSpec } from '../../../ir/notation/print.js';
import { nodesOf, type Program } from '../../../ir/program.js';
import { sameShape } from '../../../ir/size.js';
import { type FactoredWeight, factoredWeightOf } from '../../../nn/factored.js';
import { endNamed, nodeAt, type Replacer, replaceNodes } from '../../../nn/graph.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import type { Parameter } from '../../../nn/scope.js';
import { applyWeight } from '../../../nn/weight.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { type Import, importOf } from '../../origin.js';
import type { TensorProto } from '../../schema.js';
import { isFloat, typeOf } from '../../tensors.js';
import { unpacked } from '../stored.js';
import { type Patched, patched } from './patch.js';
import type { Place, WrittenWeight } from './replacement.js';
import { contextsOf } from './rewrite.js';
import { declaredShapes, extentsOf } from './shapes.js';
import { type Constant, findWeights, inFileLayout, valuesOf } from './weights.js';

const standIn = ({ name }: Layer, { shape, dtype }: Node): Node => input(`${name}:stand-in`, shape, dtype);

/** The program of the model's outputs, after these replacements, with only the inputs that it still reads. */
function cut({ contents: { program }, outputs }: Model, replacements: readonly (readonly [Node, Replacer])[]): Program {
  const ends = { inputs: [], outputs: outputs.map((name) => endNamed(program, name)), updates: program.updates };
  const rest = replaceNodes(ends, new Map(replacements));
  const read = nodesOf(rest).filter((node) => node.kind === 'input');
  const given = program.inputs.filter((node) => node.role === 'input' && !read.includes(node));
  return { ...rest, inputs: [...given, ...read] };
}

/** What is left of both programs without the weights of these layers, if that is the same. */
function commonProgram(original: Model, model: Model, layers: readonly Layer[]): Program | undefined {
  const { program } = original.contents;
  const products = layers.flatMap((layer) => {
    const whole = new Traced(standIn(layer, nodeAt(program, layer, 'weight')));
    return Array.from({ length: layer.uses }, (_, at): [Node, Replacer] => [
      nodeAt(program, layer, 'product', at + 1),
      (current) => applyWeight({ whole }, layer, new Traced(current(nodeAt(program, layer, 'input', at + 1)))).node,
    ]);
  });
  const weights = layers.map((layer): [Node, Replacer] => {
    const node = nodeAt(model.contents.program, layer, 'weight');
    return [node, () => standIn(layer, node)];
  });
  const expected = cut(original, products);
  return printSpec(expected) === printSpec(cut(model, weights)) ? expected : undefined;
}

function isSame(a: Parameter, b: Parameter): boolean {
  if (a === b) return true;
  const isScaled = [a, b].some((value) => 'scale' in value);
  return !isScaled && sameShape(a.shape, b.shape) && a.data.every((value, at) => Object.is(value, b.data[at]));
}

/** The constant that is this layer's weight, and nothing else. */
function constantOf(layer: Layer, { model, origins }: Import, weights: readonly Constant[]): Constant | undefined {
  const constant = weights.find(({ stored }) => stored === origins.get(layer.parameters[0]));
  if (!constant || layer.parameters.length > 1 || constant.isReadElsewhere) return undefined;
  const isOwn = constant.uses.length === layer.uses && isFloat(typeOf(constant.stored.dataType));
  return isOwn && isSame(valuesOf(constant), model.weight(layer.name)) ? constant : undefined;
}

/** The new values of the tensors that the program reads, unless one of them cannot take those. */
function newValues(common: Program, model: Model, imported: Import): Map<TensorProto, Tensor> | undefined {
  const origins = [...imported.origins.values()];
  const values = new Map<TensorProto, Tensor>();
  for (const { name, role } of common.inputs) {
    if (role === 'input' || isSame(imported.model.parameters[name], model.parameters[name])) continue;
    const origin = imported.origins.get(name);
    const isOwn = origin && origins.indexOf(origin) === origins.lastIndexOf(origin);
    if (!isOwn || !isFloat(typeOf(origin.dataType))) return undefined;
    values.set(origin, model.parameters[name] as Tensor);
  }
  return values;
}

const writtenWeight = ({ diagram, factors }: FactoredWeight): WrittenWeight => ({
  diagram,
  ranks: ranksOf(diagram, factors),
  factors: factors.map(unpacked),
});

/** The model as its own file with other weights. Nothing unless it is certain that the two compute the same. */
export function patchedSource(model: Model): Patched | undefined {
  const imported = importOf(model);
  if (!imported || model.layers.length !== imported.model.layers.length) return undefined;
  const { proto, model: original } = imported;
  const constants = findWeights(proto);
  const changed = original.layers.flatMap((layer, at) => {
    const own = model.layers[at];
    const weight = factoredWeightOf(model, own);
    const isAlike = own.name === layer.name && sameShape(own.shape, layer.shape);
    const cutsWindow = weight?.diagram.output.slice(0, -2).some((labels) => labels.length > 1);
    return weight && isAlike && !cutsWindow
      ? { layer, own, weight, constant: constantOf(layer, imported, constants) }
      : [];
  });
  const factors = changed.flatMap(({ own }) => own.parameters);
  if (changed.some(({ constant }) => !constant) || new Set(factors).size < factors.length) return undefined;
  const layers = changed.map(({ layer }) => layer);
  const common = commonProgram(original, model, layers);
  const values = common && newValues(common, model, imported);
  if (!values || common.inputs.some(({ name }) => layers.some(({ parameters }) => parameters.includes(name))))
    return undefined;

  const shapes = declaredShapes(proto);
  const weights = new Map<Place, WrittenWeight>();
  for (const { weight, constant } of changed as { weight: FactoredWeight; constant: Constant }[]) {
    const [first, ...others] = weight.factors;
    if (others.length === 0 && !('dtype' in first)) values.set(constant.stored, inFileLayout(constant, first));
    else weights.set({ constant, extents: extentsOf(constant, shapes) }, writtenWeight(weight));
  }
  return patched(proto, { weights, values }, contextsOf(proto)());
}
