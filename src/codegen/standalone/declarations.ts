/** The TypeScript declarations of a generated module. */
import { ARRAYS, isComplexType, isStoredType } from '../../base/dtype.js';
import type { Port, Signature } from '../../ir/signature.js';
import { formatShape } from '../../ir/size.js';
import { asComment } from '../explain/formula.js';

export type Flavour = 'wasm' | 'threads' | 'webgpu';

/** The second is an `ImageData`, which a project without the DOM's types cannot name. */
const PIXELS = 'Tensor<Uint8Array | Uint8ClampedArray> | { data: Uint8ClampedArray; height: number; width: number }';

function record(name: string, ports: readonly Port[]): string {
  const fields = ports.map((port) => {
    const key = /^[A-Za-z_]\w*$/.test(port.name) ? port.name : JSON.stringify(port.name);
    const tag = isStoredType(port.dtype) || isComplexType(port.dtype) ? ` & { dtype: '${port.dtype}' }` : '';
    const shape = asComment(formatShape(port.shape));
    const type = port.dtype === 'u8' ? PIXELS : `Tensor<${ARRAYS[port.dtype].name}>${tag}`;
    return `\n  /** Shape ${shape}. */\n  ${key}: ${type};`;
  });
  return `export interface ${name} {${fields.join('')}\n}`;
}

const HOST_RUN = `  run(inputs: Given<Inputs>, options?: { out?: Some<Given<Outputs>> }): Promise<Outputs>;
  runSync(inputs: Given<Inputs>, options?: { out?: Some<Given<Outputs>> }): Outputs;`;

const RUN = {
  wasm: HOST_RUN,
  threads: `  /** How many threads it uses, and why, if that is fewer than were asked for. */
  readonly threads: { count: number; reason?: string };
${HOST_RUN}`,
  webgpu: `  readonly device: GPUDevice;
  run(inputs: Anywhere<Given<Inputs>>): Promise<Outputs>;
  /** An output that \`out\` puts in a buffer is not read back. */
  run<Out extends Some<Anywhere<Given<Outputs>>> = object>(
    inputs: Anywhere<Given<Inputs>>,
    options?: { out?: Out },
  ): Promise<Omit<Outputs, keyof Out> & Out>;
  /** Records a run in the caller's encoder, as one compute pass. */
  encode(encoder: GPUCommandEncoder, inputs: OnDevice<Inputs>, outputs: OnDevice<Outputs>): void;`,
};

const OPTIONS = {
  wasm: '',
  threads: '\n  /** Fewer threads than the module was generated for. */\n  threads?: number;',
  webgpu: '\n  /** By default, a device of the first adapter. */\n  device?: GPUDevice;',
};

const SOURCE = `  /** The address or the bytes of the kernel's code, if it is not beside this module. */
  source?: string | URL | ArrayBuffer | Uint8Array;`;

/** `WebAssembly.Module` is an empty interface, which a project without the DOM's types cannot name. */
const WASM_SOURCE = `  /** The address, the bytes or the \`WebAssembly.Module\` of the kernel's code, if it is not beside this module. */
  source?: string | URL | ArrayBuffer | Uint8Array | object;`;

const WEIGHTS =
  '\n  /** The same for its weights, which `params` replaces. */\n  weights?: string | URL | ArrayBuffer | Uint8Array;';

const DEVICE_TENSORS = `
/** Each tensor may also be the start of a buffer on the device. */
export type Anywhere<Tensors> = {
  [Name in keyof Tensors]: Tensors[Name] | { buffer: GPUBuffer; shape: readonly number[] };
};

export type OnDevice<Tensors> = { [Name in keyof Tensors]: { buffer: GPUBuffer; shape: readonly number[] } };
`;

export function declarations(signature: Signature, flavour: Flavour, hasWeights: boolean): string {
  const optional = signature.param.length === 0 || hasWeights ? '?' : '';
  return `/** Plain data in row-major order. */
export interface Tensor<Data> {
  data: Data;
  shape: number[];
}

/** A tensor that is given may have a \`readonly\` shape. */
export type Input<T> = T extends { shape: number[] } ? Omit<T, 'shape'> & { readonly shape: readonly number[] } : T;

/** Each tensor that is given may also be onnxruntime's. One with strides or an offset is read through them. */
export type Given<Tensors> = {
  [Name in keyof Tensors]:
    | Input<Tensors[Name]>
    | { readonly data: ArrayLike<unknown>; readonly dims: readonly number[] };
};

/** Any of the tensors. An object that leaves out a name such as \`constructor\` still inherits it. */
export type Some<Tensors> = {
  [Name in keyof Tensors]?: Tensors[Name] | (Name extends keyof Object ? Object[Name] : never);
};
${flavour === 'webgpu' ? DEVICE_TENSORS : ''}
${record('Inputs', signature.input)}

${record('Params', signature.param)}

${record('State', signature.state)}

${record('Outputs', signature.output)}

/** What \`using\` needs. It is empty in a project whose \`lib\` has no \`Symbol.dispose\`. */
export type Releasable = Record<
  SymbolConstructor extends { readonly dispose: infer Key extends symbol } ? Key : never,
  () => void
>;

export interface Kernel extends Releasable {
${RUN[flavour]}
  setParams(params: Given<Params>): void;
  getState(): Promise<State>;
  setState(state: Some<Given<State>>): void;
  dispose(): void;
}

export interface LoadOptions {
  params${optional}: Given<Params>;
  /** State that is not given starts at zero. */
  state?: Some<Given<State>>;
${flavour === 'webgpu' ? SOURCE : WASM_SOURCE}${hasWeights ? WEIGHTS : ''}${OPTIONS[flavour]}
}

export function load(options${optional}: LoadOptions): Promise<Kernel>;
`;
}
