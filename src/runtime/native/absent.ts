/** What `#native` is outside Node, so that a browser's bundle holds nothing of the native back end. */
import { EinloomError } from '../../base/errors.js';
import type { NativeBackend } from '../backend.js';

function refuse(): never {
  throw new EinloomError('unsupported', "The 'native' back end needs Node. Here, use 'wasm' or 'webgpu'.");
}

export const native: NativeBackend = {
  load: refuse,
  start: refuse,
  startNow: refuse,
  repaysCompiling: refuse,
  within: refuse,
  outside: (work) => work(),
  threadsInScope: () => undefined,
};
