import type { Tensor } from 'einloom';

export function expect(title: string, isTrue: boolean): void {
  if (!isTrue) throw new Error(`${title} gave a wrong result.`);
}

export function expectValues(title: string, { data }: Tensor, values: number[]): void {
  expect(title, data.length === values.length && values.every((value, at) => Math.abs(data[at] - value) < 1e-4));
}

const x = { data: Float32Array.of(1, 2, 3, 4), shape: [2, 2] };
const w = { data: Float32Array.of(10, 1), shape: [2] };

interface Dot {
  run(inputs: { x: typeof x }): Promise<{ y: Tensor }>;
}

/** For a kernel of dot.tn, however it was made. */
export async function expectDot(title: string, load: (options: { params: { w: typeof w } }) => Promise<Dot>) {
  const kernel = await load({ params: { w } });
  expectValues(title, (await kernel.run({ x })).y, [12, 34]);
}
