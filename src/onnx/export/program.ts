/**
 * Writes any inference program as an ONNX model. `ordering.ts` cuts out the formulas that ONNX has an operator for and
 * orders the contractions, and `lowering.ts` then writes node after node, as the labeled values of `labeled.ts`.
 */

import { type DType, isStoredType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import type { StoredTensor, Tensor } from '../../base/tensor.js';
import { printable } from '../../io/bytes.js';
import { dimSources } from '../../ir/dims.js';
import type { InputNode } from '../../ir/node.js';
import { inputsOf, type Program } from '../../ir/program.js';
import type { Parameter } from '../../nn/scope.js';
import { namesRead } from '../graph.js';
import { liveModel } from '../live.js';
import { declaredType, makeNode } from '../nodes.js';
import type { ModelProto, ValueInfoProto } from '../schema.js';
import { bitsOf, isFloat, type OnnxType } from '../tensors.js';
import { withBranches } from './branches.js';
import { GraphWriter, OPSET } from './graph.js';
import { type Lowered, lowered, onnxType } from './labeled.js';
import { named } from './layout.js';
import { lower } from './lowering.js';
import { ordered } from './ordering.js';
import { portsOf, withDeclaredSizes } from './ports.js';
import { writeStored } from './stored.js';
import { FreshNames } from './writer.js';

/** The versions of the format and of the operators: the usual ones, and those for an input or output of 4 bits. */
const VERSIONS = { usual: { ir: 8, opset: OPSET }, packed: { ir: 10, opset: 21 } };

/** Every operator that moves elements takes these, so an input of such a type is converted only where it is used. */
const MOVABLE: readonly OnnxType[] = ['int32', 'int64'];

function lowerInput(graph: GraphWriter, { name, shape, dtype }: InputNode, type: OnnxType): Lowered {
  const wanted = onnxType(dtype as DType);
  const isKept = type === wanted || (!isFloat(wanted) && MOVABLE.includes(type));
  return isKept ? lowered(name, type, shape) : lowered(graph.cast(name, wanted), wanted, shape);
}

function lowerParam(graph: GraphWriter, { shape, dtype }: InputNode, value: Parameter): Lowered {
  const source = isStoredType(dtype) ? writeStored(graph, value as StoredTensor, OPSET) : { tensor: value as Tensor };
  return lowered(source, onnxType(dtype as DType), shape);
}

/** Gives values the names of the outputs. The node that makes one is renamed, if nothing else reads it. */
function nameOutputs({ graph }: ModelProto, outputs: readonly ValueInfoProto[]): void {
  const read = new Set(graph.node.flatMap(namesRead));
  const values = graph.output.map(({ name }) => name);
  for (const [at, { name }] of outputs.entries()) {
    const value = values[at];
    if (value === name) continue;
    if (graph.input.some((input) => input.name === name)) {
      const problem = `The model has an input and an output named '${printable(name)}', which ONNX cannot tell apart`;
      throw new EinloomError('name', `${problem}. Give one of them another name.`);
    }
    const isOwn = !read.has(value) && values.filter((other) => other === value).length === 1;
    const maker = isOwn ? graph.node.find(({ output }) => output.includes(value)) : undefined;
    if (maker) maker.output = maker.output.with(maker.output.indexOf(value), name);
    else graph.node.push(makeNode('Identity', [value], [name]));
  }
  graph.output = [...outputs];
}

type Params = Readonly<Record<string, Parameter>>;
type Ports = ReturnType<typeof portsOf>;

/** Writes a program's nodes, and gives the value of each output, in the type of its port. */
function writeProgram(graph: GraphWriter, program: Program, params: Params, ports: Ports): string[] {
  const given = inputsOf(program, 'input');
  for (const { dim, input, ...place } of dimSources(program))
    graph.dims.set(dim.name, { ...place, input: given[input].name });
  const types = new Map(ports.input.map((port) => [port.name, declaredType(port) as OnnxType]));
  const lowerGiven = (node: InputNode): Lowered =>
    Object.hasOwn(params, node.name)
      ? lowerParam(graph, node, params[node.name])
      : lowerInput(graph, node, types.get(node.name) as OnnxType);
  const { outputs, calls } = ordered(program);
  const roots = outputs.map(({ node }) => node);
  return lower(graph, roots, lowerGiven, calls).map((result, at) => {
    const port = ports.output[at];
    const type = declaredType(port) as OnnxType;
    const root = roots[at];
    // An input that is passed on as it is need not be converted there and back.
    const isInput = root.kind === 'input' && types.get(root.name) === type;
    return isInput ? root.name : named(graph, result, type);
  });
}

/** `header` has the metadata, and any inputs and outputs that are already declared. */
export function exportProgram(source: Program, params: Params, header: ModelProto): ModelProto {
  const declared = header.graph;
  const program = withDeclaredSizes(source, declared.input);
  const ports = portsOf(program, declared);
  const all = [...ports.input, ...ports.output];
  const names = new FreshNames(new Set(all.map(({ name }) => name)));
  const graph = new GraphWriter(names);
  const output = writeProgram(graph, program, params, ports).map((name) => ({ name }));
  const isPacked = all.map(declaredType).some((type) => type && bitsOf(type) < 8);
  const versions = isPacked ? VERSIONS.packed : VERSIONS.usual;
  const { nodes: node, initializers: initializer } = graph;
  const model = liveModel({
    ...header,
    irVersion: versions.ir,
    opsetImport: [{ domain: '', version: versions.opset }],
    graph: { ...declared, name: declared.name || 'model', node, initializer, input: ports.input, output },
  });
  model.graph = withBranches(model.graph, graph.choices, () => names.fresh());
  nameOutputs(model, ports.output);
  return model;
}
