/**
 * The messages of an ONNX file, with the fields that einloom reads, under the specification's names and numbers. All
 * other fields, documentation among them, pass through as `unknown`.
 */
import type { Message, Schema } from './wire.js';

/** Bytes, since nothing makes a writer use UTF-8. */
interface EntryProto extends Message {
  key?: Uint8Array;
  value?: Uint8Array;
}

const ENTRY: Schema<EntryProto> = { key: [1, 'bytes'], value: [2, 'bytes'] };

/** Its values are in `rawData`, in one of the typed fields, which stay packed, or in another file. */
export interface TensorProto extends Message {
  dims: number[];
  dataType: number;
  floatData?: Uint8Array;
  int32Data?: Uint8Array;
  int64Data?: Uint8Array;
  name: string;
  rawData?: Uint8Array;
  doubleData?: Uint8Array;
  uint64Data?: Uint8Array;
  externalData: EntryProto[];
  /** 1 if the values are in another file. */
  dataLocation: number;
}

export const TENSOR: Schema<TensorProto> = {
  dims: [1, 'number', 'repeated'],
  dataType: [2, 'number'],
  floatData: [4, 'floats'],
  int32Data: [5, 'varints'],
  int64Data: [7, 'varints'],
  name: [8, 'string'],
  rawData: [9, 'bytes'],
  doubleData: [10, 'doubles'],
  uint64Data: [11, 'varints'],
  externalData: [13, () => ENTRY, 'repeated'],
  dataLocation: [14, 'number'],
};

export interface SparseTensorProto extends Message {
  values?: TensorProto;
  indices?: TensorProto;
  dims: number[];
}

const SPARSE_TENSOR: Schema<SparseTensorProto> = {
  values: [1, () => TENSOR],
  indices: [2, () => TENSOR],
  dims: [3, 'number', 'repeated'],
};

interface DimensionProto extends Message {
  dimValue?: number;
  dimParam?: string;
}

const DIMENSION: Schema<DimensionProto> = { dimValue: [1, 'number', 'optional'], dimParam: [2, 'string', 'optional'] };

interface ShapeProto extends Message {
  dim: DimensionProto[];
}

const SHAPE: Schema<ShapeProto> = { dim: [1, () => DIMENSION, 'repeated'] };

interface TensorTypeProto extends Message {
  elemType: number;
  shape?: ShapeProto;
}

const TENSOR_TYPE: Schema<TensorTypeProto> = { elemType: [1, 'number'], shape: [2, () => SHAPE] };

/** Without `tensorType` it is a sequence, a map or the like. */
interface TypeProto extends Message {
  tensorType?: TensorTypeProto;
}

const TYPE: Schema<TypeProto> = { tensorType: [1, () => TENSOR_TYPE] };

export interface ValueInfoProto extends Message {
  name: string;
  type?: TypeProto;
}

const VALUE_INFO: Schema<ValueInfoProto> = { name: [1, 'string'], type: [2, () => TYPE] };

export interface AttributeProto extends Message {
  name: string;
  f?: number;
  i?: bigint;
  s?: Uint8Array;
  t?: TensorProto;
  g?: GraphProto;
  floats: number[];
  ints: bigint[];
  strings: Uint8Array[];
  tensors: TensorProto[];
  graphs: GraphProto[];
  type: number;
  /** Inside a function: the attribute of the call whose value this one takes. */
  refAttrName: string;
  sparseTensor?: SparseTensorProto;
  sparseTensors: SparseTensorProto[];
}

export const ATTRIBUTE: Schema<AttributeProto> = {
  name: [1, 'string'],
  f: [2, 'float'],
  i: [3, 'bigint'],
  s: [4, 'bytes'],
  t: [5, () => TENSOR],
  g: [6, () => GRAPH],
  floats: [7, 'float', 'repeated'],
  ints: [8, 'bigint', 'repeated'],
  strings: [9, 'bytes', 'repeated'],
  tensors: [10, () => TENSOR, 'repeated'],
  graphs: [11, () => GRAPH, 'repeated'],
  type: [20, 'number'],
  refAttrName: [21, 'string'],
  sparseTensor: [22, () => SPARSE_TENSOR],
  sparseTensors: [23, () => SPARSE_TENSOR, 'repeated'],
};

export interface NodeProto extends Message {
  /** An empty name stands for an optional input that is left out. */
  input: string[];
  output: string[];
  name: string;
  opType: string;
  attribute: AttributeProto[];
  domain: string;
  overload: string;
}

export const NODE: Schema<NodeProto> = {
  input: [1, 'string', 'repeated'],
  output: [2, 'string', 'repeated'],
  name: [3, 'string'],
  opType: [4, 'string'],
  attribute: [5, () => ATTRIBUTE, 'repeated'],
  domain: [7, 'string'],
  overload: [8, 'string'],
};

export interface GraphProto extends Message {
  node: NodeProto[];
  name: string;
  initializer: TensorProto[];
  /** Before IR version 4, this lists the initializers too. */
  input: ValueInfoProto[];
  output: ValueInfoProto[];
  valueInfo: ValueInfoProto[];
  sparseInitializer: SparseTensorProto[];
}

export const GRAPH: Schema<GraphProto> = {
  node: [1, () => NODE, 'repeated'],
  name: [2, 'string'],
  initializer: [5, () => TENSOR, 'repeated'],
  input: [11, () => VALUE_INFO, 'repeated'],
  output: [12, () => VALUE_INFO, 'repeated'],
  valueInfo: [13, () => VALUE_INFO, 'repeated'],
  sparseInitializer: [15, () => SPARSE_TENSOR, 'repeated'],
};

interface OpsetProto extends Message {
  domain: string;
  version: number;
}

const OPSET: Schema<OpsetProto> = { domain: [1, 'string'], version: [2, 'number'] };

export interface FunctionProto extends Message {
  name: string;
  input: string[];
  output: string[];
  node: NodeProto[];
  opsetImport: OpsetProto[];
  domain: string;
  /** The defaults of its attributes. */
  attributeProto: AttributeProto[];
  overload: string;
}

export const FUNCTION: Schema<FunctionProto> = {
  name: [1, 'string'],
  input: [4, 'string', 'repeated'],
  output: [5, 'string', 'repeated'],
  node: [7, () => NODE, 'repeated'],
  opsetImport: [9, () => OPSET, 'repeated'],
  domain: [10, 'string'],
  attributeProto: [11, () => ATTRIBUTE, 'repeated'],
  overload: [13, 'string'],
};

interface TrainingInfoProto extends Message {
  initialization?: GraphProto;
  algorithm?: GraphProto;
}

const TRAINING_INFO: Schema<TrainingInfoProto> = { initialization: [1, () => GRAPH], algorithm: [2, () => GRAPH] };

export interface ModelProto extends Message {
  irVersion: number;
  graph: GraphProto;
  opsetImport: OpsetProto[];
  metadataProps: EntryProto[];
  trainingInfo: TrainingInfoProto[];
  functions: FunctionProto[];
}

export const MODEL: Schema<ModelProto> = {
  irVersion: [1, 'number'],
  graph: [7, () => GRAPH],
  opsetImport: [8, () => OPSET, 'repeated'],
  metadataProps: [14, () => ENTRY, 'repeated'],
  trainingInfo: [20, () => TRAINING_INFO, 'repeated'],
  functions: [25, () => FUNCTION, 'repeated'],
};
