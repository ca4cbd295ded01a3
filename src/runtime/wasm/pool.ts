/**
 * A persistent pool of workers on the shared heap. Tasks are numbered without end: the caller raises `LIMIT`, and any
 * thread takes the next ticket below it. The job cannot change while a ticket is out, so whoever holds one may read it.
 * The caller works too, and so never waits for a worker to wake, only for a task that one has begun.
 */
import { EinloomError } from '../../base/errors.js';
import type { Team } from './executable.js';
import { startWorker, type WorkerHandle } from './worker.js';

/** Words of the control block. Those that every task changes have cache lines of their own. */
const NEXT = 0;
const DONE = 32;
const LIMIT = 64;
/** The job: its first ticket, and what to call for each. */
const FIRST = 65;
const MODULE = 66;
const STEP = 67;
const THREADS = 68;
const ARITY = 69;
const BELL = 96;
/** The number, from 1, of a task that threw. */
const FAILED = 97;
/** For each thread, how many messages it has been sent. */
const MAIL = 128;
const ARGUMENTS = 384;
const WORDS = 1408;

export const MAX_THREADS = ARGUMENTS - MAIL;

const TASK_ARGUMENT = 2;

/** How long an idle worker spins before it sleeps. Waking takes about 50 microseconds. */
const SPIN_MS = 1;
/** No task takes this long, so the worker that holds it is lost. */
const STALL_MS = 120_000;

/**
 * A worker leaves its loop only when there is mail, since it cannot receive a message while inside. It looks for mail
 * after it has seen the limit, so it never takes a ticket for a module that is still in the post.
 */
const workerSource = (): string => `(reply) => {
  const instances = new Map();
  let control, memory, thread, letters = 0;
  const work = (ticket) => {
    const task = (ticket - control[${FIRST}]) | 0;
    try {
      const args = control.slice(${ARGUMENTS}, ${ARGUMENTS} + control[${ARITY}]);
      args[${TASK_ARGUMENT}] = task;
      args[${TASK_ARGUMENT + 1}] = thread;
      instances.get(control[${MODULE}])['step' + control[${STEP}]](...args);
    } catch {
      Atomics.store(control, ${FAILED}, task + 1);
    }
    Atomics.add(control, ${DONE}, 1);
  };
  const serve = () => {
    for (let idle = performance.now(), spins = 0; ; ) {
      const bell = Atomics.load(control, ${BELL});
      const ticket = Atomics.load(control, ${NEXT});
      const limit = Atomics.load(control, ${LIMIT});
      if (Atomics.load(control, ${MAIL} + thread) !== letters) return;
      if (((limit - ticket) | 0) > 0 && thread < Atomics.load(control, ${THREADS})) {
        if (Atomics.compareExchange(control, ${NEXT}, ticket, ticket + 1) === ticket) work(ticket);
        spins = 0;
      } else if (spins++ === 0) idle = performance.now();
      else if (spins % 256 === 0 && performance.now() - idle > ${SPIN_MS}) {
        Atomics.wait(control, ${BELL}, bell);
        spins = 0;
      }
    }
  };
  return (letter) => {
    letters++;
    if (letter.control) ({ control, memory, thread } = letter);
    else if (!letter.module) instances.delete(letter.id);
    else {
      instances.set(letter.id, new WebAssembly.Instance(letter.module, { env: { memory } }).exports);
      reply(letter.id);
    }
    serve();
  };
}`;

interface Member {
  readonly worker: WorkerHandle;
  readonly thread: number;
  /** What to call when it has instantiated each module that it has been sent. */
  readonly awaited: Map<number, (error?: Error) => void>;
}

export class Pool {
  private failure?: Error;
  private readonly control = new Int32Array(new SharedArrayBuffer(4 * WORDS));
  private readonly members: Promise<Member>[] = [];
  /** The members that have answered, by thread from 1. */
  private running: readonly Member[] = [];
  private readonly abandoned = new FinalizationRegistry<() => void>((drop) => drop());
  private modules = 0;

  constructor(private readonly memory: WebAssembly.Memory) {}

  get isBroken(): boolean {
    return this.failure !== undefined;
  }

  async team(module: WebAssembly.Module, count: number): Promise<Team> {
    const id = ++this.modules;
    while (this.members.length < count - 1) this.members.push(this.recruit(this.members.length + 1));
    const members = await Promise.all(this.members.slice(0, count - 1));
    await Promise.all(members.map((member) => this.install(member, id, module)));
    if (members.length > this.running.length) this.running = members;
    return this.teamOf(members, id);
  }

  /** A team at once, if enough workers are running. Until one has the module, the others take its tickets. */
  teamNow(module: WebAssembly.Module, count: number): Team | undefined {
    if (this.running.length < count - 1) return undefined;
    const id = ++this.modules;
    const members = this.running.slice(0, count - 1);
    for (const member of members) this.send(member, { id, module });
    return this.teamOf(members, id);
  }

  private teamOf(members: readonly Member[], id: number): Team {
    const count = members.length + 1;
    const drop = this.dropper(members, id);
    const team: Team = {
      wake: () => this.ring(),
      share: (step, tasks, own, args) => this.share([id, step, count], tasks, own, args),
      dispose: drop,
    };
    this.abandoned.register(team, drop);
    return team;
  }

  /** A method of its own, so that the closure does not hold the team that it is to outlive. */
  private dropper(members: readonly Member[], id: number): () => void {
    return () => {
      for (const member of members) this.send(member, { id });
    };
  }

  private async recruit(thread: number): Promise<Member> {
    const awaited: Member['awaited'] = new Map();
    const worker = await startWorker(workerSource(), {
      reply: (id) => awaited.get(id as number)?.(),
      failure: (error) => {
        this.break(error);
        for (const settle of awaited.values()) settle(error);
      },
    });
    const member = { worker, thread, awaited };
    this.send(member, { control: this.control, memory: this.memory, thread });
    return member;
  }

  private install(member: Member, id: number, module: WebAssembly.Module): Promise<void> {
    const { worker, awaited } = member;
    return new Promise((resolve, reject) => {
      awaited.set(id, (error) => {
        awaited.delete(id);
        worker.hold(awaited.size > 0);
        if (error) reject(error);
        else resolve();
      });
      worker.hold(true);
      if (this.failure) awaited.get(id)?.(this.failure);
      else this.send(member, { id, module });
    });
  }

  private send({ worker, thread }: Member, letter: object): void {
    Atomics.add(this.control, MAIL + thread, 1);
    worker.post(letter);
    this.ring();
  }

  private ring(): void {
    Atomics.add(this.control, BELL, 1);
    Atomics.notify(this.control, BELL);
  }

  private break(error: Error): void {
    this.failure ??= error;
    for (const member of this.members) member.then(({ worker }) => worker.stop()).catch(() => {});
  }

  private share(job: readonly number[], tasks: number, own: (...args: number[]) => void, args: number[]): void {
    const { control } = this;
    if (this.failure) throw this.lost();
    const first = control[LIMIT];
    const limit = (first + tasks) | 0;
    control.set([first, ...job, args.length], FIRST);
    control.set(args, ARGUMENTS);
    Atomics.store(control, LIMIT, limit);
    this.ring();
    for (let ticket = first; ticket !== limit; ticket = Atomics.load(control, NEXT)) {
      if (Atomics.compareExchange(control, NEXT, ticket, ticket + 1) !== ticket) continue;
      args[TASK_ARGUMENT] = (ticket - first) | 0;
      try {
        own(...args);
      } catch {
        Atomics.store(control, FAILED, args[TASK_ARGUMENT] + 1);
      }
      Atomics.add(control, DONE, 1);
    }
    this.waitFor(limit);
    const failed = Atomics.exchange(control, FAILED, 0);
    if (failed === 0) return;
    // If the task itself is at fault, running it here raises its error with the details.
    own(...args.with(TASK_ARGUMENT, failed - 1));
    throw new EinloomError('device', 'A worker thread failed while it ran part of this kernel.');
  }

  /** A page's main thread may not sleep, and the wait is for one short task. */
  private waitFor(limit: number): void {
    const start = performance.now();
    for (let spins = 1; Atomics.load(this.control, DONE) !== limit; spins++) {
      if (spins % 2 ** 16 > 0 || performance.now() - start < STALL_MS) continue;
      this.break(new Error('A worker thread stopped answering.'));
      throw this.lost();
    }
  }

  private lost(): EinloomError {
    const cause = this.failure;
    return new EinloomError('device', `${cause?.message} Compile the kernel again to get new threads.`, { cause });
  }
}
