/** The compilers and machines that generated C is tried on when EINLOOM_PLATFORMS is set, as `.ci/native` does. */
import { bestMachine } from '../../src/cli/machine.js';
import type { Toolchain } from './c-library.js';
import { describeWith } from './native.js';

const SANITIZE = '-O1 -fsanitize=address,undefined -fno-sanitize-recover=all';

const toolchain = (machine, cc: string, emulator?: string): Toolchain => ({ machine, cc: cc.split(' '), emulator });

function toolchains(): Record<string, Toolchain> {
  const best = bestMachine();
  const own = {
    'GCC with sanitizers': toolchain(best, `gcc ${SANITIZE}`),
    'Clang without optimization': toolchain(best, 'clang -O0 -std=c99'),
  };
  if (best !== 'avx2' && best !== 'avx512') return own;
  return {
    ...own,
    'Clang with sanitizers': toolchain('avx2', `clang ${SANITIZE}`),
    'Clang for AVX2': toolchain('avx2', 'clang -O2 -std=c11'),
    'GCC for SSE': toolchain('sse', 'gcc -O2 -std=c99'),
    'GCC for NEON': toolchain('neon', 'aarch64-linux-gnu-gcc -O2 -std=c11 -static', 'qemu-aarch64'),
    'Clang for NEON': toolchain('neon', 'clang --target=aarch64-linux-gnu -O2 -std=c11 -static', 'qemu-aarch64'),
  };
}

/** With `titles`, on those platforms only. */
export function onEachPlatform(body: (toolchain: Toolchain) => void, titles?: readonly string[]): void {
  if (!process.env.EINLOOM_PLATFORMS) return;
  for (const [title, chosen] of Object.entries(toolchains()).filter(([name]) => titles?.includes(name) ?? true))
    describeWith([chosen.cc[0], chosen.emulator ?? []].flat(), `on a platform: ${title}`, () => body(chosen));
}
