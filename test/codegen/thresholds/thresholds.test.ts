/** No size threshold hides a wrong number or a jump in cost. `table.ts` lists them. Everything is counted, and nothing timed. */
import { readdirSync, readFileSync } from 'node:fs';
import { sep } from 'node:path';
import { afterEach, describe, expect, test } from 'vitest';
import { IS_THOROUGH } from '../../support/effort.js';
import { describeUnless, requestDevice } from '../../support/gpu.js';
import { expectClose } from '../../support/tensors.js';
import { SOURCE, tunables } from './compiler.js';
import { NO_SIZE_THRESHOLDS, WITHOUT_A_PROGRAM } from './others.js';
import { THRESHOLDS } from './table.js';
import { runReference, TARGETS } from './targets.js';

/** How many times more than its size explains a program may cost. Those on multiply-adds and bytes are from `costs.test.ts`. */
const BOUNDS = { multiplyAdds: 1.1, points: 2, bytes: 2 };

/** What alignment may add to the memory of a tiny program. */
const SLACK = { multiplyAdds: 0, points: 0, bytes: 256 };

/** A constant that is this many times larger is out of the way of its row's programs. */
const RAISED = 16;

/** A constant is a number or a record of numbers. */
const scaled = (value, factor) =>
  typeof value === 'number'
    ? factor * value
    : Object.fromEntries(Object.entries(value).map(([key, one]) => [key, factor * one]));

afterEach(() => {
  for (const { value, set } of tunables.values()) set(value);
});

/** A row with its constant in force. `inspect` plans a size, with the constant multiplied by a factor if one is given. */
function prepare({ constant, tunedTo, programOf, target = 'wasm' }) {
  expect(tunables.has(constant), `The source has no ${constant}. Rename or remove its row.`).toBe(true);
  const { set, value: original } = tunables.get(constant);
  const value = tunedTo ?? original;
  const known = new Map();
  const inspect = (size, factor = 1) => {
    const key = `${size} ${factor}`;
    set(scaled(value, factor));
    if (!known.has(key)) known.set(key, TARGETS[target].inspect(programOf(size)));
    set(value);
    return known.get(key);
  };
  // Some thresholds act while a program is traced, and would give the reference the very form that it is to check.
  const reference = (program) => {
    set(scaled(value, RAISED));
    return runReference(program).finally(() => set(value));
  };
  set(value);
  return { value, inspect, reference, isBeyond: (size) => inspect(size).form !== inspect(size, RAISED).form };
}

/** Sizes below, at and above the threshold. */
function sizesOf({ at = (value) => value, within, sizes }, { value, isBeyond }) {
  if (sizes) return sizes(value);
  if (!within) return [-1, 0, 1].map((step) => Math.round(at(value)) + step);
  let [low, high] = within(value);
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (isBeyond(middle)) high = middle;
    else low = middle;
  }
  return [low, high, high + 1];
}

async function expectAsReference({ programOf, target = 'wasm' }, { reference }, size, device) {
  const program = programOf(size);
  const found = await TARGETS[target].run(program, device);
  for (const [name, right] of Object.entries(await reference(program))) expectClose(found[name], right, 1e-4);
}

function expectNoJump({ degree = 1, trades, mayFall, counts = Object.keys(BOUNDS) }, sizes, { inspect }) {
  for (const [at, larger] of sizes.slice(1).entries()) {
    const smaller = sizes[at];
    const growth = (larger / Math.max(smaller, 1)) ** degree;
    for (const count of counts) {
      const bound = trades?.[count] ?? BOUNDS[count];
      const before = inspect(smaller)[count];
      const after = inspect(larger)[count];
      const message = `${count} from size ${smaller} to ${larger}`;
      expect.soft(after, message).toBeLessThanOrEqual(bound * growth * before + SLACK[count]);
      if (!mayFall) expect.soft(before, message).toBeLessThanOrEqual(bound * after + SLACK[count]);
    }
  }
}

describe('on both sides of a threshold, the result is right and the cost is alike', () => {
  for (const row of THRESHOLDS) {
    test.runIf(IS_THOROUGH || !row.isSlow)(`${row.constant}: ${row.change}`, async () => {
      const prepared = prepare(row);
      const sizes = sizesOf(row, prepared);
      if (row.target !== 'eager') {
        const sides = [sizes[0], sizes.at(-1)].map(prepared.isBeyond);
        expect.soft(sides, `the row must cross its threshold between sizes ${sizes}`).toEqual([false, !row.keepsForm]);
        expectNoJump(row, sizes, prepared);
      }
      if (row.target !== 'webgpu') for (const size of sizes) await expectAsReference(row, prepared, size);
    });
  }
});

// Shaders are slow to compile, so `npm test` only plans and counts them.
if (IS_THOROUGH) {
  const device = await requestDevice().catch((error) => error);
  describeUnless(device.message, 'thresholds on WebGPU', () => {
    for (const row of THRESHOLDS.filter(({ target }) => target === 'webgpu')) {
      test(`${row.constant}: ${row.change}`, async () => {
        const prepared = prepare(row);
        for (const size of sizesOf(row, prepared)) await expectAsReference(row, prepared, size, device);
      });
    }
  });
}

describe('the list', () => {
  const declared = readdirSync(SOURCE, { recursive: true })
    .filter((path) => path.endsWith('.ts'))
    .flatMap((path) => {
      const file = path.replaceAll(sep, '/').replace(/\.ts$/, '');
      const matches = readFileSync(`${SOURCE}/${path}`, 'utf8').matchAll(/^(?:export )?const ([A-Z][A-Z_0-9]*)\b/gm);
      return [...matches].map(([, name]) => `${file} ${name}`);
    });
  const others = [...NO_SIZE_THRESHOLDS, ...WITHOUT_A_PROGRAM].flatMap((line) => {
    const [file, ...names] = line.split(' ');
    return names.map((name) => `${file} ${name}`);
  });

  test('has every MAX_ and MIN_ constant of the compiler', () => {
    const listed = new Set([...THRESHOLDS.map(({ constant }) => constant), ...others]);
    const missing = declared.filter((name) => /^(ir|plan|codegen)\/\S+ M(AX|IN)_/.test(name) && !listed.has(name));
    const advice =
      'If a size is compared with it to choose a form, add a row to test/codegen/thresholds/table.ts. ' +
      'If not, add it to NO_SIZE_THRESHOLDS in others.ts beside that';
    expect(missing, `Not listed: ${missing.join(', ')}. ${advice}`).toEqual([]);
  });

  test('has no constant that is gone', () => {
    const gone = others.filter((name) => !declared.includes(name));
    expect(gone, 'Rename or remove these in test/codegen/thresholds/others.ts').toEqual([]);
  });
});
