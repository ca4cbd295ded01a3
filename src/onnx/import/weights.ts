/** The constants of an ONNX graph as a model's parameters, and the nodes that apply them as its layers. */

import { dtypeOf, type Tensor } from '../../base/tensor.js';
import { constant, expanded, map } from '../../ir/build.js';
import { childrenOf, type InputNode, type Node } from '../../ir/node.js';
import { postOrder } from '../../ir/program.js';
import { activationName } from '../../nn/layer.js';
import { type Parameter, Registry, Scope } from '../../nn/scope.js';
import type { Structure } from '../../nn/structure.js';
import { toStored } from '../../ops/stored.js';
import { Traced } from '../../runtime/trace/traced.js';
import { definedNames } from '../graph.js';
import type { GraphProto, NodeProto, TensorProto } from '../schema.js';
import { bitsOf, isFloat, type OnnxType } from '../tensors.js';
import { ConstantFolder } from './fold.js';
import type { TypedValue } from './values.js';

/** Longer lists of integers are parameters, which keeps them out of the generated code. */
const MAX_INLINE = 1024;

const LAYER_OPERATORS = ['Conv', 'Gemm', 'MatMul', 'Gather'];

/** What an operator knows of the layer that it is. */
export interface LayerCall {
  /** As the graph has it. */
  readonly weight: Traced;
  /** Nodes with one weight and one key share a layer. */
  readonly key: string;
  /** The weight in the layer's layout. */
  readonly whole: Traced;
  /** Makes the layer, without a bias, and gives its product. */
  apply(scope: Scope, weight: Structure): Traced;
  /** From the product to the layer's output. */
  finish?(product: Traced): Traced;
}

/** Gives a name like `wanted` that is free, without the colons that mark a model's own names. */
export function freeName(wanted: string, isTaken: (name: string) => boolean): string {
  const stem = wanted.replace(/:+/g, '_') || 'unnamed';
  let name = stem;
  for (let count = 2; isTaken(name); count++) name = `${stem}_${count}`;
  return name;
}

/**
 * Whether a constant becomes a parameter. Scalars are settings, and tensors with infinities are masks, so those do not.
 */
function isParameter({ data, shape }: Tensor, type: OnnxType): boolean {
  if (shape.length === 0 || data.length === 0) return false;
  if (isFloat(type)) return !(data.includes(-Infinity) || data.includes(Infinity)) || data.includes(Number.NaN);
  return data.length > MAX_INLINE || (bitsOf(type) <= 8 && type !== 'bool' && shape.length > 1);
}

/** Small integers stay small. There are no unsigned stored types, so those are kept less an offset. */
function storedForm(tensor: Tensor, type: OnnxType): { value: Parameter; offset: number } {
  const bits = bitsOf(type);
  if (bits > 8) return { value: tensor, offset: 0 };
  const offset = type[0] === 'u' ? 2 ** (bits - 1) : 0;
  const shifted = { data: tensor.data.map((value) => value - offset), shape: tensor.shape };
  return { value: toStored(shifted, bits === 4 ? 'i4' : 'i8'), offset };
}

export class Weights {
  readonly folder = new ConstantFolder();
  /** The tensor of the file that each parameter came from, by the parameter's name. */
  readonly origins = new Map<string, TensorProto>();
  readonly registry = new Registry(0);
  private readonly roles = new Map<Node, 'weight' | 'frozen'>();
  private readonly variable = new Map<Node, boolean>();
  private readonly layers = new Map<string, { name: string; whole: Traced }>();
  private readonly names: ReadonlySet<string>;
  private readonly ports: ReadonlySet<string>;
  private isInLoop = false;
  private readonly readers = new Map<string, NodeProto[]>();

  constructor(graph: GraphProto, inputs: readonly InputNode[]) {
    this.names = new Set(definedNames(graph));
    this.ports = new Set([...inputs, ...graph.output].map(({ name }) => name));
    for (const node of graph.node) {
      for (const name of node.input.filter(Boolean)) {
        const readers = this.readers.get(name) ?? [];
        readers.push(node);
        this.readers.set(name, readers);
      }
    }
  }

  /** The value of an initializer or a Constant. */
  declare(name: string, tensor: Tensor, type: OnnxType, origin?: TensorProto): TypedValue {
    if (!isParameter(tensor, type)) {
      return { value: new Traced(constant(tensor.data, tensor.shape, dtypeOf(tensor.data) ?? 'f32')), type };
    }
    const isTaken = (other: string): boolean =>
      this.registry.declared.has(other) || this.ports.has(other) || (other !== name && this.names.has(other));
    const { value, offset } = storedForm(tensor, type);
    const parameter = this.registry.declare(freeName(name, isTaken), value, 'param', true);
    const node = offset === 0 ? expanded(parameter) : map('add', parameter, offset);
    if (origin) this.origins.set(parameter.name, origin);
    this.folder.learn(node, tensor.data);
    return { value: new Traced(node), type };
  }

  /** Says that the parameters in a value train, or that they never do. */
  mark(value: Traced | undefined, role: 'weight' | 'frozen'): void {
    for (const node of value ? this.parametersIn(value) : []) {
      if (this.roles.get(node) !== 'frozen') this.roles.set(node, role);
    }
  }

  /** Weights and vectors train. Anything else may be a setting, a mask or a table, which would be spoiled. */
  isFrozen(node: InputNode): boolean {
    const role = this.roles.get(node);
    return role ? role === 'frozen' : node.shape.filter((size) => size !== 1).length !== 1;
  }

  /**
   * The output of a layer, or nothing if this node is none: a layer applies parameters to what comes from the inputs.
   */
  layer(node: NodeProto, x: Traced, call: LayerCall): Traced | undefined {
    const parameters = this.parametersIn(call.weight);
    const isSized = call.weight.shape.every((size) => typeof size === 'number' && size > 0);
    if (parameters.length === 0 || !isSized || this.isInLoop || !this.isVariable(x.node)) return undefined;
    const key = `${call.weight.node.id} ${call.key}`;
    // A node of its own, so that replacing it leaves other readers of the parameter alone.
    const { name, whole } = this.layers.get(key) ?? {
      name: this.layerName(node, parameters),
      whole: call.whole.node === call.weight.node ? new Traced(map('mul', call.whole.node, 1)) : call.whole,
    };
    this.layers.set(key, { name, whole });
    const product = call.apply(new Scope(this.registry, name), { name: 'dense', create: () => ({ whole }) });
    const output = call.finish?.(product) ?? product;
    const use = this.registry.layers.get(name)?.uses ?? 1;
    this.registry.activations.set(activationName(name, 'output', use), output.node);
    this.mark(call.weight, 'weight');
    return output;
  }

  /** Builds the body of a loop. Its nodes are no layers, since the values of one step cannot be read from outside. */
  withoutLayers<T>(build: () => T): T {
    const { isInLoop } = this;
    this.isInLoop = true;
    try {
      return build();
    } finally {
      this.isInLoop = isInLoop;
    }
  }

  /** Whether a node depends on the model's inputs, or on their open sizes. */
  private isVariable(root: Node): boolean {
    for (const node of postOrder([root], (each) => (this.variable.has(each) ? [] : childrenOf(each)))) {
      const isGiven = node.kind === 'input' ? node.role !== 'param' : node.shape.some(Array.isArray);
      if (!this.variable.has(node))
        this.variable.set(node, isGiven || childrenOf(node).some((child) => this.variable.get(child)));
    }
    return this.variable.get(root) as boolean;
  }

  /** None for a value that varies. */
  private parametersIn({ node }: Traced): InputNode[] {
    return this.isVariable(node) ? [] : postOrder([node], childrenOf).filter((each) => each.kind === 'input');
  }

  /** Whether a constant goes into one layer and nowhere else. */
  private hasOneUse(name: string): boolean {
    for (let readers = this.readers.get(name); readers?.length === 1; ) {
      if (LAYER_OPERATORS.includes(readers[0].opType)) return true;
      readers = this.readers.get(readers[0].output[0]);
    }
    return false;
  }

  /**
   * `fc` for the weight `fc.weight`, and otherwise the node's name. A new structure will declare its parameters under
   * that name, so no parameter that outlives the weight may be there, the bias apart.
   */
  private layerName(node: NodeProto, [{ name: first }]: readonly InputNode[]): string {
    const own = /.\.weight$/.test(first) && this.hasOneUse(first) ? first : undefined;
    const isTaken = (name: string): boolean =>
      this.registry.layers.has(name) ||
      [...this.names].some((other) => other.startsWith(`${name}.`) && other !== own && other !== `${name}.bias`);
    const stem = own?.slice(0, -'.weight'.length);
    return freeName(stem && !isTaken(stem) ? stem : node.name || node.output[0], isTaken);
  }
}
