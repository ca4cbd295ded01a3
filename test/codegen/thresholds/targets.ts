/**
 * Where a threshold's program goes. `inspect` gives its counts, and its `form`: text that differs if another path was
 * taken. `run` gives its results.
 */
import { compiler, e } from './compiler.js';

const total = (numbers) => numbers.reduce((sum, number) => sum + number, 0);

/** Also counts the loops that sum nothing. */
const pointsOf = ({ schedule }) => total(schedule.nests.map((nest) => compiler.workOf(nest) * compiler.timesRun(nest)));

async function runCompiled({ fn, inputs, params }, options) {
  const kernel = await e.compile(fn, { inputs, params, ...options });
  return kernel.run(inputs).finally(() => kernel.dispose());
}

const cpu = (threads, machine = compiler.WASM_PORTABLE) => ({
  inspect({ fn, inputs, params }) {
    const program = compiler.programOf(fn, { inputs, params });
    const plan = compiler.planCpu(program, machine, compiler.findOrder, threads);
    const { bytes, manifest } = compiler.generate(plan);
    return {
      form: Buffer.from(bytes).toString('latin1') + JSON.stringify(manifest),
      multiplyAdds: compiler.multiplyAddsPerRun(plan.schedule, { inSemirings: true }),
      points: pointsOf(plan),
      bytes: compiler.peakBytes(plan),
    };
  },
  run(program) {
    compiler.setHostMachine(machine);
    return runCompiled(program, { threads });
  },
});

const planOf = ({ network, inputs, options }) =>
  e.plan(
    network,
    Object.values(inputs).map(({ shape }) => shape),
    options,
  );

export const TARGETS = {
  wasm: cpu(1),
  threads: cpu(2),
  paired: cpu(1, { ...compiler.WASM_PORTABLE, pairing: 2 }),
  webgpu: {
    inspect({ fn, inputs, params }) {
      const program = compiler.programOf(fn, { inputs, params });
      const plan = compiler.planWgsl(program, { limits: compiler.DEFAULT_LIMITS }, compiler.findOrder);
      const buffers = new Set(plan.launches.flatMap((launch) => launch.buffers));
      return {
        form: compiler.writeWgsl(plan).code,
        multiplyAdds: total(plan.launches.map((launch) => launch.multiplyAdds)),
        points: pointsOf(plan),
        bytes: total([...buffers].map(compiler.hintedBytes)),
      };
    },
    run: (program, device) => runCompiled(program, { backend: 'webgpu', device }),
  },
  planner: {
    inspect(program) {
      const plan = planOf(program);
      const { path, optimal, iterations, slices, multiplyAdds, peakBytes } = plan;
      return {
        form: JSON.stringify({ path, optimal, iterations, slices }),
        multiplyAdds,
        points: multiplyAdds,
        bytes: peakBytes,
      };
    },
    run: (program) => ({ y0: planOf(program).runSync(Object.values(program.inputs)) }),
  },
  /** Nothing is counted, since there may be no kernel. */
  eager: { run: ({ fn, inputs }) => fn(inputs) },
};

export const runReference = (program) => runCompiled(program, { backend: 'reference' });
