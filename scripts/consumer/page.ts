// All that a browser can use, for either bundler.
import './library.js';
import './checkers.js';
import { compile, einsum, ones } from 'einloom';
import { expect, expectDot } from './expect.js';
import { load } from './wgsl/dot.js';

await expectDot('A generated WGSL module', load);
await expectDot('compile for WebGPU', ({ params }) =>
  compile(({ x, w }) => ({ y: einsum('ni,i->n', x, w) }), { inputs: { x: [2, 2] }, params, backend: 'webgpu' }),
);

const refusal = await compile('input x[2]\noutput y = x', { backend: 'native' }).catch((error) => error.message);
expect('The native back end is absent', /needs Node/.test(refusal));

// The workers' code is made from a function's text, which a bundler has rewritten.
const square = await compile(({ a }) => ({ b: einsum('ij,jk->ik', a, a) }), { inputs: { a: [256, 256] }, threads: 2 });
const { b } = await square.run({ a: ones([256, 256]) });
expect('Threads', square.threads.count === 2 && b.data.every((value) => value === 256));
