/**
 * Imports an ONNX file as a model. `support.ts` first lists all that cannot be imported. Then `translate.ts` builds the
 * IR node by node from the tables in `operators/`, while `fold.ts` works out shapes, and `weights.ts` turns constants
 * into parameters and the nodes that apply them into layers. Last, a batch of 1 is opened to any size.
 */

import { EinloomError, suggestion } from '../../base/errors.js';
import { checkLimit } from '../../base/limits.js';
import { checkCount, checkFlag } from '../../base/options.js';
import { type ByName, checkReading, entriesOf, fileError, printable } from '../../io/bytes.js';
import { overBatch } from '../../ir/batch.js';
import { cast, input } from '../../ir/build.js';
import { sizesThatMayBeNegative } from '../../ir/dims.js';
import { childrenOf, type InputNode } from '../../ir/node.js';
import { inputsOf, type Named as NamedNode, type Program, postOrder } from '../../ir/program.js';
import { resized, resizedSize } from '../../ir/resize.js';
import {
  allDimsOf,
  evaluate,
  greatestCommonDivisor,
  hinted,
  type OpenDim,
  openDimsOf,
  openSize,
  type Size,
} from '../../ir/size.js';
import { assemble, named } from '../../nn/create.js';
import { scoresName } from '../../nn/layer.js';
import { Model } from '../../nn/model.js';
import type { ModelSource } from '../../nn/source.js';
import { dim, Traced } from '../../runtime/trace/traced.js';
import { DECODE_OPTIONS, decodeOnnx, type OnnxDecodeOptions } from '../file.js';
import { opsetOf, requiredInputs } from '../graph.js';
import { functionsOf, liveNodes } from '../live.js';
import { sourceOf } from '../origin.js';
import type { ModelProto, TensorProto } from '../schema.js';
import { type OnnxType, typeOf } from '../tensors.js';
import { type FixedInput, withFixedInputs } from './fixed-inputs.js';
import { classesLast, scoresOf } from './scores.js';
import { refuseUnsupported, unsupportedParts } from './support.js';
import { MAX_AXES, NodeError, Translator } from './translate.js';
import { portType, resultType, type TypedValue } from './values.js';
import { freeName, Weights } from './weights.js';

/** The options of `readOnnx`. */
export interface OnnxOptions extends OnnxDecodeOptions {
  /** Sizes for symbolic dimensions, by name. The others stay open. One without a name is called `INPUT_AXIS`. */
  dims?: ByName<number>;
  /** Values for inputs, by name, which the model then no longer takes. Branches and shapes that they decide fold away. */
  fixedInputs?: ByName<FixedInput>;
  /**
   * Whether a model whose inputs and outputs all have a first axis of 1 takes any number of examples there, and gives
   * for each what the file gives for it alone; true by default.
   */
  openBatch?: boolean;
}

export interface ImportOptions extends Omit<OnnxOptions, 'externalData' | 'externalRanges'> {
  /** Values of the main graph to make readable as activations, in their ONNX layout. */
  expose?: readonly string[];
  /** Whether to make readable the scores behind each output that ends in a softmax or an argmax. */
  withScores?: boolean;
  /** The shapes of inputs, by name, to plan their open sizes for. */
  plannedFor?: ReadonlyMap<string, readonly number[]>;
}

export interface ImportedOnnx {
  readonly model: Model;
  /** The initializer or Constant that each parameter came from. Scalars and short lists of integers are no parameters. */
  readonly origins: ReadonlyMap<string, TensorProto>;
  /** The output or activation that holds each value in `expose`. */
  readonly activationNames: ReadonlyMap<string, string>;
  /** Of the outputs and the values in `expose`, by their names in the file. */
  readonly types: ReadonlyMap<string, OnnxType>;
}

/** What symbolic sizes are planned for: the first long one that leaves no axis empty, or else the first that works. */
const LONG_HINTS = [32, 128, 512, 4096, 32768];
const HINTS = [...LONG_HINTS, 8, 1];

/** What an open height or width is planned for. */
const IMAGE_SIDE = 256;

/** The longest stride that an open size is made a multiple of. */
const MAX_MULTIPLE = 4096;

/** How often an import is tried again with two open sizes as one. */
const MAX_TIES = 32;

/**
 * The inputs that a file declares, each with its ONNX type. One that cannot be imported is left out if nothing reads
 * it.
 */
export function inputsOfOnnx(
  { graph }: ModelProto,
  { name: file, dims = {} }: ImportOptions,
): Map<InputNode, OnnxType> {
  const sizes = new Map(entriesOf(dims, '`dims`'));
  const symbols = new Set<string>();
  for (const [name, size] of sizes) checkCount(size ?? null, 0, `dims.${name}`);
  const outputs = graph.output.map(({ name }) => name);
  const { needed } = liveNodes(graph.node, outputs, file);
  const kept = requiredInputs(graph).filter(
    ({ name, type }) => needed.has(name) || (type?.tensorType?.shape && typeOf(type.tensorType.elemType ?? 0)),
  );
  const inputs = kept.map(({ name, type: declared }) => {
    const { elemType = 0, shape } = declared?.tensorType ?? {};
    const type = typeOf(elemType);
    const title = `the input '${printable(name)}'`;
    if (!type) throw new EinloomError('unsupported', `Only tensors of numbers can be imported, and ${title} is none.`);
    if (!shape || shape.dim.length > MAX_AXES)
      throw fileError(file, `gives no shape of up to ${MAX_AXES} axes for ${title}`);
    const sized = shape.dim.map(({ dimValue = -1, dimParam }, axis): Size => {
      checkLimit(dimValue, 'positions along an axis');
      if (dimValue >= 0) return dimValue;
      const symbol = dimParam && dimParam !== '?' ? dimParam : `${name}_${axis}`;
      symbols.add(symbol);
      return sizes.get(symbol) ?? openSize({ name: symbol, hint: HINTS[0] });
    });
    return [input(name, sized, portType(type)), type] as const;
  });
  const stray = [...sizes.keys()].find((name) => !symbols.has(name));
  if (stray === undefined) return new Map(inputs);
  const known = [...symbols].map((name) => `'${printable(name)}'`).join(', ') || 'none';
  throw new EinloomError(
    'name',
    `The model has no symbolic size '${stray}'. It has ${known}.${suggestion(stray, symbols)}`,
  );
}

/** If every input and output has a first axis of 1, maps the program over any number of examples there. */
function withOpenBatch(program: Program, outputs: readonly NamedNode[]): Program {
  const isSingle = [...program.inputs, ...outputs.map(({ node }) => node)].every(({ shape }) => shape[0] === 1);
  const readsInputs = ({ node }: NamedNode): boolean =>
    postOrder([node], childrenOf).some((each) => each.kind === 'input' && each.role === 'input');
  if (!isSingle || !outputs.every(readsInputs)) return program;
  const dims = openDimsOf(program.inputs.flatMap(({ shape }) => shape));
  const name = freeName('batch', (other) => dims.some((dim) => dim.name === other));
  return overBatch(program, program.inputs, openSize({ name, hint: 1 }));
}

/** The open dimensions of a size, with hints that give it this length. */
const planned = (size: Size, length: number): [string, Size][] =>
  openDimsOf([size]).map(({ name, hint }) => [
    name,
    openSize({ name, hint: Math.ceil((length * hint) / hinted(size)) }),
  ]);

/** Plans a model whose first input is an image of open size for one image of a usual size, and not for many tiny ones. */
function withImageHints(model: Model): Model {
  const { program } = model.contents;
  const [batch, ...sides] = inputsOf(program, 'input')[0]?.shape ?? [];
  if (sides.length < 3 || openDimsOf(sides).length === 0) return model;
  const sizes = new Map([
    ...planned(batch, 1),
    ...sides.flatMap((side) => planned(side, Math.max(IMAGE_SIDE, hinted(side)))),
  ]);
  return new Model({ ...model.contents, program: resized(program, sizes) });
}

function plannedFor(model: Model, shapes: ReadonlyMap<string, readonly number[]>): Model {
  const { program } = model.contents;
  const sizes = inputsOf(program, 'input').flatMap(({ name, shape }) =>
    (shapes.get(name) ?? []).flatMap((length, axis) => planned(shape[axis], length)),
  );
  return new Model({ ...model.contents, program: resized(program, new Map(sizes)) });
}

/** Plans the open sizes for a length that works. A slice or a wide window can leave nothing of the usual one. */
function withWorkableHints(model: Model): Model {
  const { program } = model.contents;
  const mayBeNegative = sizesThatMayBeNegative(program);
  const names = openDimsOf(mayBeNegative).map(({ name }) => name);
  const hintLeaving = (least: number, hints: number[]): number | undefined =>
    hints.find((size) =>
      mayBeNegative.every((each) => evaluate(each, new Map(names.map((name) => [name, size]))) >= least),
    );
  const hint = hintLeaving(1, LONG_HINTS) ?? hintLeaving(0, HINTS);
  if (hint === HINTS[0]) return model;
  if (hint === undefined) {
    const open = names.map((name) => `'${printable(name)}'`).join(', ');
    throw new EinloomError('shape', `The model runs on no usual size of ${open}. Fix them with \`dims\` or --dim.`);
  }
  const sizes = new Map(names.map((name) => [name, openSize({ name, hint })]));
  return new Model({ ...model.contents, program: resized(program, sizes) });
}

type TypedInputs = ReadonlyMap<InputNode, OnnxType>;

interface Translation {
  readonly inputs: TypedInputs;
  readonly weights: Weights;
  readonly values: readonly TypedValue[];
}

function translated(proto: ModelProto, inputs: TypedInputs, wanted: readonly string[], file?: string): Translation {
  const weights = new Weights(proto.graph, [...inputs.keys()]);
  weights.registry.source = sourceOf(proto);
  const translator = new Translator({ functionFor: functionsOf(proto), file, weights, nodes: 0 }, opsetOf(proto));
  for (const [node, type] of inputs) translator.define(node.name, { value: new Traced(node), type });
  return { inputs, weights, values: translator.run(proto.graph, wanted) };
}

function resizedInputs(inputs: TypedInputs, sizes: ReadonlyMap<string, Size>): TypedInputs {
  const resizedInput = ({ name, shape, dtype }: InputNode): InputNode =>
    input(
      name,
      shape.map((size) => resizedSize(size, sizes)),
      dtype,
    );
  return new Map([...inputs].map(([node, type]) => [resizedInput(node), type]));
}

/** The inputs with open sizes that the strides behind `sizes` divide, if there are such strides. */
function multiplesFor(inputs: TypedInputs, sizes: readonly Size[]): TypedInputs[] {
  const multiples = new Map<string, number>();
  for (const { derived } of allDimsOf(sizes)) {
    for (const { name } of openDimsOf([derived?.of ?? 0])) {
      const known = multiples.get(name) ?? 1;
      const divisor = derived?.divisor ?? 1;
      multiples.set(name, (known * divisor) / greatestCommonDivisor(known, divisor));
    }
  }
  const strided = [...multiples].filter(([, multipleOf]) => multipleOf > 1 && multipleOf <= MAX_MULTIPLE);
  const replacements = strided.map(([name, multipleOf]) => [name, dim(name, IMAGE_SIDE, { multipleOf })] as const);
  return strided.length > 0 ? [resizedInputs(inputs, new Map(replacements))] : [];
}

/** Each way to give two of the dimensions in `sizes` one name. Those that share an input are meant to differ. */
function tiesOf(inputs: TypedInputs, sizes: readonly Size[]): TypedInputs[] {
  const names = openDimsOf(sizes).map(({ name }) => name);
  const shapes = [...inputs.keys()].map(({ shape }) => openDimsOf(shape));
  const dims = openDimsOf(shapes.flat().map(openSize)).filter(({ name }) => names.includes(name));
  const shareInput = (...pair: OpenDim[]): boolean =>
    shapes.some((own) => pair.every(({ name }) => own.some((dim) => dim.name === name)));
  const pairs = dims.flatMap((kept, at) =>
    dims.slice(at + 1).flatMap((other) => (shareInput(kept, other) ? [] : { kept, other })),
  );
  return pairs
    .slice(0, MAX_TIES)
    .map(({ kept, other }) => resizedInputs(inputs, new Map([[other.name, openSize(kept)]])));
}

/**
 * Exporters often leave the batch of each input without a name, or give each its own. Where a node fails on the open
 * sizes of two inputs, they are taken to be one, if the import then succeeds. Likewise a network that joins an image to one
 * that it has halved and doubled again takes only multiples of its stride.
 */
function withSizesTied(inputs: TypedInputs, translate: (inputs: TypedInputs) => Translation): Translation {
  const pending = [inputs];
  let firstError: unknown;
  for (let tries = 0; tries <= MAX_TIES && pending.length > 0; tries++) {
    const tried = pending.shift() as TypedInputs;
    try {
      return translate(tried);
    } catch (error) {
      if (!(error instanceof NodeError)) throw error;
      firstError ??= error;
      if (error.code === 'shape') pending.unshift(...tiesOf(tried, error.sizes), ...multiplesFor(tried, error.sizes));
    }
  }
  throw firstError;
}

/** A decoded model as a `Model`, with the way back to the file's names. */
export function importOnnx(source: ModelProto, options: ImportOptions = {}): ImportedOnnx {
  const proto = withFixedInputs(source, options.fixedInputs);
  const { name: file, openBatch = true, expose = [] } = options;
  checkFlag(openBatch, 'openBatch');
  const names = [...new Set(proto.graph.output.map(({ name }) => name))];
  if (names.length === 0) throw fileError(file, 'has no outputs');
  const scores = options.withScores ? scoresOf(proto) : [];
  const extra = [...new Set([...expose, ...scores.map(({ value }) => value)])].filter((name) => !names.includes(name));
  refuseUnsupported(unsupportedParts(proto, [...names, ...extra]), file === undefined ? 'The model' : `'${file}'`);
  const activationNames = new Map(
    [...expose, ...extra].map((name) => [name, names.includes(name) ? name : `${name}:value`]),
  );
  const wanted = [...names, ...extra];
  const { inputs, weights, values } = withSizesTied(inputsOfOnnx(proto, options), (tied) =>
    translated(proto, tied, wanted, file),
  );
  const results = values.map((value, at) => ({
    name: names[at] ?? activationNames.get(wanted[at]),
    node: cast(value.value.node, resultType(value)),
  }));
  const types = new Map(values.map(({ type }, at) => [wanted[at], type]));

  const { registry, origins } = weights;
  for (const own of scores)
    registry.activations.set(scoresName(own.output), classesLast(values[wanted.indexOf(own.value)].value, own).node);
  const single = { inputs: [...inputs.keys()], outputs: [...results, ...named(registry.activations)], updates: [] };
  const program = openBatch ? withOpenBatch(single, results.slice(0, names.length)) : single;
  for (const [name, declared] of registry.declared) {
    registry.declared.set(name, { ...declared, isFrozen: weights.isFrozen(declared.node) });
  }
  const workable = withWorkableHints(assemble(registry, program.inputs, program, names));
  const model = options.plannedFor ? plannedFor(workable, options.plannedFor) : withImageHints(workable);
  const used = new Map([...origins].filter(([name]) => Object.hasOwn(model.parameters, name)));
  const isAsDeclared = [options.dims, options.fixedInputs].every((given = {}) => entriesOf(given, '').length === 0);
  const imported = isAsDeclared ? { proto, model, origins: used } : undefined;
  const contents = { ...model.contents, source: { ...(registry.source as ModelSource), imported } };
  return { model: new Model(contents), origins: used, activationNames, types };
}

/**
 * Reads an ONNX file of operator set 7 or later. Inputs and outputs keep their names and layouts, weights become
 * parameters, and the nodes that apply them become layers. All that is not supported is named in one error.
 *
 * @param bytes The whole file.
 * @param options Sizes and inputs to fix, and where to find weights that are kept in other files.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * console.log(model.inputs, model.outputs, model.count());
 */
export function readOnnx(bytes: Uint8Array, options: OnnxOptions = {}): Model {
  checkReading(bytes, options, [...DECODE_OPTIONS, 'dims', 'fixedInputs', 'openBatch'], 'readOnnx');
  return importOnnx(decodeOnnx(bytes, options), options).model;
}
