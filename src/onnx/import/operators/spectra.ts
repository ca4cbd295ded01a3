/** Fourier transforms. The last axis of a signal holds its real part and, if it has size 2, its imaginary part. */

import { view } from '../../../ir/build.js';
import { ceilDivide } from '../../../ir/derived.js';
import { affine, plain } from '../../../ir/index-map.js';
import { formatShape, minus, plus } from '../../../ir/size.js';
import { whole } from '../../../ops/arguments.js';
import { mul } from '../../../ops/elementwise.js';
import { reshape } from '../../../ops/reshape.js';
import { fft, ifft, irfft, rfft } from '../../../ops/transforms.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { type Call, check, fixed } from '../call.js';
import { flag, INT, type OperatorTable, operator } from '../operator.js';
import { along } from './slices.js';

function checkSignal({ x: { shape } }: Call): void {
  const isSignal = shape.length >= 2 && (shape.at(-1) === 1 || shape.at(-1) === 2);
  check(isSignal, `Its input must have a last axis of size 1 or 2, but has shape ${formatShape(shape)}.`);
}

const lengthFrom = (call: Call, at: number, what: string): number =>
  whole(call.node.opType, what, fixed(call.size(at), `its ${what}`), 1);

const asComplex = (x: Traced): Traced => along(x, x.shape.length - 1, { size: 2, start: 0 });

function spectrum(x: Traced, axis: number, isOneSided: number): Traced {
  if (!isOneSided) return fft(asComplex(x), { axis });
  check(x.shape.at(-1) === 1, 'Only a real signal has a one-sided spectrum.');
  return rfft(reshape(x, x.shape.slice(0, -1)), { axis });
}

const DFT = operator({ axis: INT, inverse: flag(0), onesided: flag(0) }, (call, settings) => {
  checkSignal(call);
  const { x } = call;
  const axis = call.axis(call.has(2) ? fixed(call.size(2), 'its axis') : (settings.axis ?? (call.opset < 20 ? 1 : -2)));
  const size = call.has(1) ? lengthFrom(call, 1, 'length') : undefined;
  if (settings.inverse && settings.onesided) {
    const signal = irfft(asComplex(x), { axis, size });
    return reshape(signal, [...signal.shape, 1]);
  }
  const sized = size ? along(x, axis, { size, start: 0 }) : x;
  return settings.inverse ? ifft(asComplex(sized), { axis }) : spectrum(sized, axis, settings.onesided);
});

/** The frames overlap, and are a view of the signal. */
const STFT = operator({ onesided: flag(1) }, (call, { onesided }) => {
  call.checkRank(0, 3);
  checkSignal(call);
  const { x } = call;
  const step = lengthFrom(call, 1, 'frame_step');
  if (!call.has(3)) call.checkRank(2, 1);
  const length = call.has(3) ? lengthFrom(call, 3, 'frame_length') : fixed(call.input(2).shape[0], 'its window');
  const count = ceilDivide(plus(minus(x.shape[1], length), 1), step);
  check(typeof count !== 'number' || count > 0, 'Its signal is shorter than a frame.');
  const [batch, frame, sample, part] = [x.shape[0], count, length, x.shape[2]].map((size, at) => ({
    name: 'bfsp'[at],
    size,
  }));
  const time = affine([
    { index: frame, coefficient: step },
    { index: sample, coefficient: 1 },
  ]);
  const frames = new Traced(view(x.node, [plain(batch), time, plain(part)], [batch, frame, sample, part]));
  call.weights.mark(call.optional(2), 'frozen');
  return spectrum(call.has(2) ? mul(frames, reshape(call.input(2), [length, 1])) : frames, 2, onesided);
});

export const SPECTRA: OperatorTable = { DFT, STFT };
