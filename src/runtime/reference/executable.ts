import { isStoredType } from '../../base/dtype.js';
import { copyData, type StoredTensor, type Tensor, type TensorData } from '../../base/tensor.js';
import type { InputNode } from '../../ir/node.js';
import { inputsOf, type Program } from '../../ir/program.js';
import type { Data, Dims, HostExecutable } from '../backend.js';
import { NO_DIMS, shapeAt } from '../checks.js';
import { interpret } from './interpret.js';

/** The interpreter behind the interface of a back end. */
export class ReferenceExecutable implements HostExecutable {
  private readonly values = new Map<string, Tensor | StoredTensor>();
  private readonly state: ReadonlyMap<string, InputNode>;

  constructor(private readonly program: Program) {
    this.state = new Map(inputsOf(program, 'state').map((node) => [node.name, node]));
  }

  bind(params: readonly Data[]): void {
    for (const [at, node] of inputsOf(this.program, 'param').entries()) this.set(node, copyData(params[at]), NO_DIMS);
  }

  run(inputs: readonly Data[], dims: Dims, out?: readonly (TensorData | undefined)[]): TensorData[] {
    const { program } = this;
    for (const [at, node] of inputsOf(program, 'input').entries()) this.set(node, inputs[at], dims);
    const { outputs, updates } = interpret(program, this.values, dims);
    for (const [at, { name }] of program.updates.entries()) this.values.set(name, updates[at]);
    return outputs.map(({ data }, at) => {
      out?.[at]?.set(data);
      return out?.[at] ?? data;
    });
  }

  writeState(name: string, data: TensorData): void {
    this.set(this.state.get(name) as InputNode, data.slice(), NO_DIMS);
  }

  readState(name: string): TensorData {
    return (this.values.get(name) as Tensor).data.slice();
  }

  dispose(): void {
    this.values.clear();
  }

  private set({ name, shape, dtype }: InputNode, data: Data, dims: Dims): void {
    const tensor = { data, shape: shapeAt(shape, dims) };
    this.values.set(name, (isStoredType(dtype) ? { ...tensor, dtype } : tensor) as Tensor | StoredTensor);
  }
}
