/** Giving a layer a dense weight of another shape, and a step before it that makes its input fit. */

import { elementCount, type Tensor } from '../../base/tensor.js';
import { childrenOf, type Node } from '../../ir/node.js';
import { postOrder } from '../../ir/program.js';
import type { ConvOptions } from '../../ops/conv.js';
import { add, cast } from '../../ops/elementwise.js';
import { reshape } from '../../ops/reshape.js';
import { Traced } from '../../runtime/trace/traced.js';
import { assemble, registryOf } from '../create.js';
import { endNamed, givenInputs, type Replacer, replaceNodes } from '../graph.js';
import { type ActivationKind, activationName, type Layer } from '../layer.js';
import { layerNamed, type Model, pointsOf } from '../model.js';
import { Scope } from '../scope.js';
import { applyWeight } from '../weight.js';
import { withShape } from './channels.js';
import { behindViews, viewChain } from './wires.js';

export interface Rewiring {
  /** `[...window, inputs, outputs]`, in f32. */
  readonly weight: Tensor;
  /** Added to the bias. A layer that has none acquires it. */
  readonly shift?: Tensor;
  /** Makes the layer's new input from its old one. `frozen` declares a parameter of the layer that does not train. */
  front?(x: Traced, frozen: (name: string, value: Tensor) => Traced): Traced;
  /** Of a convolution, if they change. */
  readonly options?: ConvOptions;
}

/** Whether anything uses a parameter but the steps from one point of a layer to the next. */
export function isUsedElsewhere(
  model: Model,
  parameter: string,
  layer: Layer,
  from: ActivationKind,
  to: ActivationKind,
): boolean {
  const starts = pointsOf(model, layer, from);
  const ends = pointsOf(model, layer, to);
  const roots = model.outputs.map((name) => endNamed(model.contents.program, name).node);
  const others = postOrder(roots, (node) => (ends.includes(node) ? [starts[ends.indexOf(node)]] : childrenOf(node)));
  return others.some((node) => node.kind === 'input' && node.name === parameter);
}

/** The parameter that is added to a layer's product, if that is the layer's own and has one number for each output. */
export function biasOf(model: Model, layer: Layer): string | undefined {
  const [product] = pointsOf(model, layer, 'product');
  const output = behindViews(pointsOf(model, layer, 'output')[0]);
  const terms = output.kind === 'map' && output.op === 'add' ? output.args : [];
  const place = terms.findIndex((term) => viewChain(term).includes(product));
  if (place < 0) return undefined;
  const node = behindViews(terms[1 - place]);
  if (node.kind !== 'input' || node.role !== 'param' || node.dtype !== 'f32') return undefined;
  const fits = node.shape.at(-1) === layer.outputs && elementCount(node.shape as number[]) === layer.outputs;
  return fits && !isUsedElsewhere(model, node.name, layer, 'product', 'output') ? node.name : undefined;
}

/** Numbers a name that is taken, as when a layer is rewired for a second time. */
function declarer(scope: Scope, taken: ReadonlySet<string>) {
  return (name: string, value: Tensor, frozen = true): Traced => {
    let free = name;
    for (let number = 2; taken.has(scope.qualified(free)); number++) free = `${name}${number}`;
    return scope.parameter(free, value, { frozen });
  };
}

/** A layer's `:input` becomes what its `front` gives. A layer that was frozen stays so. */
export function rewire(model: Model, rewirings: ReadonlyMap<string, Rewiring>): Model {
  const layers = [...rewirings.keys()].map((name) => layerNamed(model, name));
  const registry = registryOf(model, layers, 0);
  const taken = new Set(registry.declared.keys());
  const replacements = new Map<Node, Replacer>();
  const points = new Map<string, Node>();
  const biases = new Map<string, Tensor>();
  for (const layer of layers) {
    const { weight, shift, front, options = layer.options } = rewirings.get(layer.name) as Rewiring;
    const { parameters, ...info } = layer;
    const declare = declarer(new Scope(registry, layer.name), taken);
    const bias = biasOf(model, layer);
    const isFrozen = model.frozen.includes(parameters[0]);
    const whole = declare('weight', weight, isFrozen);
    const acquired = shift && !bias ? declare('bias', cast(shift, 'f32'), isFrozen) : undefined;
    const old = bias && (model.parameters[bias] as Tensor);
    if (shift && old) biases.set(bias, cast(add(old, reshape(shift, old.shape)), 'f32'));
    registry.layers.set(layer.name, { ...withShape(info, weight.shape), options, structure: 'dense' });
    points.set(activationName(layer.name, 'weight'), whole.node);
    for (const [use, product] of pointsOf(model, layer, 'product').entries()) {
      replacements.set(product, (current) => {
        const given = new Traced(current(pointsOf(model, layer, 'input')[use]));
        const x = front?.(given, declare) ?? given;
        const y = applyWeight({ whole }, { kind: layer.kind, options }, x);
        points.set(activationName(layer.name, 'input', use + 1), x.node);
        points.set(activationName(layer.name, 'product', use + 1), y.node);
        return (acquired ? add(y, acquired) : y).node;
      });
    }
  }
  const { program } = model.contents;
  const replaced = replaceNodes(program, replacements);
  const outputs = replaced.outputs.map(({ name, node }) => ({ name, node: points.get(name) ?? node }));
  const rewired = assemble(registry, givenInputs(program), { ...replaced, outputs }, model.outputs);
  return rewired.with({ parameters: Object.fromEntries(biases) });
}
