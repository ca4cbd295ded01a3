/**
 * Decides whether a run uses its worker threads. The cost model has said that they pay, but it cannot know what moving
 * data between two cores costs here, nor whether the other cores are busy. Results are the same either way. So each
 * period of runs begins with a *trial*, a few runs done the other way, and the quicker way is kept.
 */

/** The run at which the first trial begins. */
const FIRST_TRIAL = 16;
/** The runs from one trial to the next. */
const PERIOD = 256;
/** The runs of a trial. The first only moves the data to where that way needs it. */
const TRIAL_RUNS = 3;

export class Governor {
  private prefersSharing = true;
  private runs = 0;
  private size = 0;
  /** The shortest times around the present trial, of the preferred way and of the other. */
  private usual = Infinity;
  private tried = Infinity;

  /** `size` tells runs apart whose times do not compare. */
  shouldShare(size: number): boolean {
    if (size !== this.size) this.restart(size);
    const isTrial = this.phase() < TRIAL_RUNS;
    return isTrial ? !this.prefersSharing : this.prefersSharing;
  }

  record(milliseconds: number): void {
    const phase = this.phase();
    this.runs++;
    if (phase < TRIAL_RUNS) this.tried = Math.min(this.tried, milliseconds);
    // The usual way is timed just before and just after the trial, so that both see the same machine.
    else if (phase < 2 * TRIAL_RUNS || phase >= PERIOD - TRIAL_RUNS) this.usual = Math.min(this.usual, milliseconds);
    if (phase !== 2 * TRIAL_RUNS - 1) return;
    if (this.tried < this.usual) this.prefersSharing = !this.prefersSharing;
    this.forgetTimes();
  }

  private restart(size: number): void {
    this.size = size;
    this.runs = 0;
    this.prefersSharing = true;
    this.forgetTimes();
  }

  private forgetTimes(): void {
    this.usual = Infinity;
    this.tried = Infinity;
  }

  /** How many runs ago the last trial began. */
  private phase(): number {
    return (this.runs + PERIOD - FIRST_TRIAL) % PERIOD;
  }
}
