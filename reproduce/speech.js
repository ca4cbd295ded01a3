/** Speech from espeak-ng, and what Silero's voice detector makes of it. */
import { execFileSync } from 'node:child_process';
import { randomUniform } from 'einloom';
import * as ort from 'onnxruntime-web';

const RATE = 16000;
/** The samples of a frame, and those before it that the model also sees. */
const FRAME = 512;
const CONTEXT = 64;
const WAVE_HEADER = 44;

const SENTENCES = [
  'Hello there.',
  'The river runs past the old stone bridge.',
  'Nobody knows why.',
  'Seven hundred and thirty one tickets were sold on Friday,',
  'and the market was closed.',
  'Please return the jacket before March.',
];

/** Sentences with pauses between them, at the model's rate. */
export function speech() {
  const text = SENTENCES.map((sentence, at) => `${sentence} <break time="${400 + 200 * at}ms"/>`).join(' ');
  const wave = execFileSync('espeak-ng', ['-m', '--stdout', text], { maxBuffer: Infinity });
  const step = wave.readUInt32LE(24) / RATE;
  const length = Math.floor((wave.length - WAVE_HEADER) / 2 / step);
  return Float32Array.from({ length }, (_, at) => wave.readInt16LE(WAVE_HEADER + 2 * Math.floor(at * step)) / 32768);
}

/** Whether each frame is taken for speech, under noise of this amplitude. */
export async function decisions(session, samples, noise) {
  const { data } = randomUniform([samples.length], { low: -noise, high: noise });
  const noisy = samples.map((sample, at) => sample + data[at]);
  const sr = new ort.Tensor('int64', BigInt64Array.of(BigInt(RATE)), []);
  let state = new ort.Tensor('float32', new Float32Array(256), [2, 1, 128]);
  const found = [];
  for (let start = CONTEXT; start + FRAME <= noisy.length; start += FRAME) {
    const input = new ort.Tensor('float32', noisy.slice(start - CONTEXT, start + FRAME), [1, CONTEXT + FRAME]);
    const { output, stateN } = await session.run({ input, state, sr });
    state = stateN;
    found.push(output.data[0] > 0.5);
  }
  return found;
}
