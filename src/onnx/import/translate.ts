/** Runs through the nodes of an ONNX graph, building the program. Functions and subgraphs are inlined. */

import { EinloomError } from '../../base/errors.js';
import { checkLimit } from '../../base/limits.js';
import { fileError, printable } from '../../io/bytes.js';
import { cast } from '../../ir/build.js';
import { childrenOf, type Node } from '../../ir/node.js';
import { postOrder } from '../../ir/program.js';
import { formatShape, hinted, openDimsOf, product, type Size } from '../../ir/size.js';
import { mul } from '../../ops/elementwise.js';
import { Traced } from '../../runtime/trace/traced.js';
import { namesRead, opsetOf, requiredInputs } from '../graph.js';
import { type Functions, liveNodes } from '../live.js';
import { attributeOf, describeNode } from '../nodes.js';
import type { AttributeProto, FunctionProto, GraphProto, NodeProto } from '../schema.js';
import { dataTypeOf, isFloat } from '../tensors.js';
import { Call, check, ImpossibleNodeError, type NodeContext, type SubgraphEntry } from './call.js';
import { type ConstantFolder, isSmall } from './fold.js';
import type { Built, OnnxOperator } from './operator.js';
import { denseConstant, sparseConstant } from './operators/constants.js';
import { operatorFor, refuseUnsupported, unsupportedAttributes } from './support.js';
import { computedType, type TypedValue } from './values.js';
import type { Weights } from './weights.js';

/** Functions that call each other can describe far more nodes than a file has bytes. */
const MAX_NODES = 200_000;
const MAX_DEPTH = 32;
const MAX_INPUTS = 10_000;
export const MAX_AXES = 32;
/** A known value up to this size replaces the nodes that compute it. */
const MAX_REPLACED = 64;

/** What all the graphs of one model share. */
interface SharedState {
  readonly functionFor: Functions;
  readonly file?: string;
  readonly weights: Weights;
  nodes: number;
}

/** An error that says which node it is from. */
export class NodeError extends EinloomError {
  /** The sizes in the shapes of the node's inputs. */
  sizes: readonly Size[] = [];
}

const isRounding = (node: NodeProto): boolean =>
  node.opType === 'Cast' && attributeOf(node, 'to')?.i === BigInt(dataTypeOf('float32'));

/** The values of one graph, or of one call of a function. */
export class Translator implements NodeContext {
  readonly weights: Weights;
  readonly folder: ConstantFolder;
  /** The values that are results, or that some node reads as they are. */
  private unrounded: ReadonlySet<string> = new Set();
  private readonly values = new Map<string, TypedValue | (() => TypedValue)>();

  constructor(
    private readonly shared: SharedState,
    readonly opset: number,
    private readonly depth = 0,
    private readonly outer?: Translator,
    /** Inside a function: the attributes of the call. */
    private readonly given: (name: string) => AttributeProto | undefined = () => undefined,
    readonly isReached?: Traced,
  ) {
    this.weights = shared.weights;
    this.folder = shared.weights.folder;
    if (depth > MAX_DEPTH)
      throw new EinloomError('file', `Its functions or branches nest more than ${MAX_DEPTH} deep.`);
  }

  define(name: string, value: TypedValue): void {
    this.values.set(name, value);
  }

  find(name: string): TypedValue {
    const found = this.values.get(name) ?? this.outer?.find(name);
    if (!found) throw new EinloomError('file', `Nothing defines the value '${printable(name)}'.`);
    if (typeof found !== 'function') return found;
    this.values.set(name, found());
    return this.find(name);
  }

  /** Initializers are decoded only if they are read. */
  run(graph: GraphProto, wanted: readonly string[]): TypedValue[] {
    const { weights, file } = this.shared;
    for (const tensor of graph.initializer) {
      this.values.set(tensor.name, () => denseConstant(weights, tensor.name, tensor, file));
    }
    for (const tensor of graph.sparseInitializer) {
      const name = tensor.values?.name ?? '';
      this.values.set(name, () => sparseConstant(weights, name, tensor, file));
    }
    return this.compute(graph.node, wanted);
  }

  inline(graph: GraphProto, { inputs = [], condition }: SubgraphEntry = {}): TypedValue[] {
    const isReached = condition && this.isReached ? mul(condition, this.isReached) : (condition ?? this.isReached);
    const inner = new Translator(this.shared, this.opset, this.depth + 1, this, this.given, isReached);
    const declared = requiredInputs(graph);
    check(declared.length === inputs.length, `Its graph must have ${inputs.length} inputs, not ${declared.length}.`);
    for (const [at, { name }] of declared.entries()) inner.define(name, inputs[at]);
    const wanted = graph.output.map(({ name }) => name);
    return inner.run(graph, wanted);
  }

  isOnlyRounded(name: string): boolean {
    return !this.unrounded.has(name);
  }

  private compute(nodes: readonly NodeProto[], wanted: readonly string[]): TypedValue[] {
    this.shared.nodes += nodes.length;
    if (this.shared.nodes > MAX_NODES) throw fileError(this.shared.file, `has more than ${MAX_NODES} nodes`);
    const { live } = liveNodes(nodes, wanted, this.shared.file);
    this.unrounded = new Set([...wanted, ...live.filter((node) => !isRounding(node)).flatMap(namesRead)]);
    for (const node of live) {
      try {
        for (const [at, result] of this.resultsOf(this.resolved(node)).entries()) {
          if (node.output[at]) this.values.set(node.output[at], result);
        }
      } catch (error) {
        throw error instanceof EinloomError && !(error instanceof NodeError) ? this.withLocation(error, node) : error;
      }
    }
    return wanted.map((name) => this.find(name));
  }

  private resolved(node: NodeProto): NodeProto {
    const attribute = node.attribute.flatMap((own) => {
      const found = own.refAttrName ? this.given(own.refAttrName) : own;
      return found ? { ...found, name: own.name } : [];
    });
    return { ...node, attribute };
  }

  private resultsOf(node: NodeProto): TypedValue[] {
    check(node.input.length <= MAX_INPUTS, `It has more than ${MAX_INPUTS} inputs.`);
    const local = this.shared.functionFor(node);
    if (local) return this.call(local, node);
    const operator = operatorFor(node) as OnnxOperator;
    const call = new Call(node, this);
    refuseUnsupported(operator ? unsupportedAttributes(node, operator) : [printable(node.opType)], 'It');
    return [operator.build(call)].flat().map((result, at) => this.normalized(result, call, node.output[at] ?? ''));
  }

  private call(local: FunctionProto, node: NodeProto): TypedValue[] {
    const given = (name: string) => attributeOf(node, name) ?? local.attributeProto.find((own) => own.name === name);
    const opset = opsetOf(local) || this.opset;
    const body = new Translator(this.shared, opset, this.depth + 1, undefined, given, this.isReached);
    const absent = new Set(local.input.filter((_, at) => !node.input[at]));
    for (const [at, name] of local.input.entries()) if (node.input[at]) body.define(name, this.find(node.input[at]));
    const nodes = local.node.map((own) => ({ ...own, input: own.input.map((name) => (absent.has(name) ? '' : name)) }));
    return body.compute(nodes, local.output.slice(0, node.output.length));
  }

  /** A result in the type that stands for its own, and as a constant if it is small and known. */
  private normalized(result: Built, call: Call, name: string): TypedValue {
    const { value, type } = result instanceof Traced ? { value: result, type: call.type() } : result;
    const isSound = value.shape.length <= MAX_AXES && Number.isSafeInteger(hinted(product(value.shape)));
    check(isSound, `Its result is too large, with shape ${formatShape(value.shape.slice(0, MAX_AXES))}.`);
    for (const size of value.shape) checkLimit(Math.abs(hinted(size)), 'positions along an axis');
    const dtype = !isFloat(type) && value.dtype === 'i32' ? 'i32' : computedType(type);
    const node = this.foldedIfSmall(cast(value.node, dtype), isFloat(type));
    if (childrenOf(node).length > 0) node.label ??= printable(name);
    return { value: new Traced(node), type };
  }

  private foldedIfSmall(node: Node, isReal: boolean): Node {
    const folded = node.kind !== 'constant' && isSmall(node.shape, MAX_REPLACED) && this.folder.fold(node);
    const elements = folded && !folded.isLearned ? Array.from(folded.elements) : [undefined];
    if (!elements.every((element) => element !== undefined)) return node;
    const isNarrow = !isReal && elements.every((element) => typeof element !== 'number' || (element | 0) === element);
    return this.folder.nodeOf(elements, node.shape as number[], isNarrow ? 'i32' : (node.dtype as 'f32' | 'f64'));
  }

  private built(name: string): Node | undefined {
    const found = this.values.get(name);
    return typeof found === 'object' ? found.value.node : this.outer?.built(name);
  }

  /** Adds the node to an error, and the open sizes that may be to blame. */
  private withLocation(error: EinloomError, node: NodeProto): EinloomError {
    const inputs = node.input.flatMap((name) => this.built(name) ?? []);
    const near = postOrder(inputs, (each) => (isSmall(each.shape) ? childrenOf(each) : []));
    const open = error.code === 'file' ? [] : openDimsOf(near.flatMap(({ shape }) => shape));
    const names = open.map(({ name }) => `'${printable(name)}'`).join(', ');
    const advice = names && ` If an open size is the cause, fix it with \`dims\` or --dim. Open here: ${names}.`;
    const place = `${this.shared.file === undefined ? '' : `'${this.shared.file}': `}${describeNode(node)}`;
    const isImpossible = error.code === 'shape' && open.length === 0;
    const cause = isImpossible ? new ImpossibleNodeError(error.code, error.message, { cause: error }) : error;
    const located = new NodeError(error.code, `${place} cannot be imported. ${error.message}${advice}`, { cause });
    located.sizes = inputs.flatMap(({ shape }) => shape);
    return located;
  }
}
