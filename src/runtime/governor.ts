/**
 * Decides whether a run calls on its workers. The cost model has said that they pay, but it cannot know what moving
 * data between two cores costs here, nor whether the other cores are busy. Results are the same either way, so a few
 * runs in every so many try the other way, and the quicker is kept.
 */
const FIRST_TRIAL = 16;
const PERIOD = 256;
/** The first of them only moves the data to where that way needs it. */
const TRIAL_RUNS = 3;

export class Governor {
  private prefersSharing = true;
  private runs = 0;
  private size = 0;
  private usual = Infinity;
  private tried = Infinity;

  /** `size` tells runs apart whose times do not compare. */
  shouldShare(size: number): boolean {
    if (size !== this.size)
      [this.size, this.runs, this.prefersSharing, this.usual, this.tried] = [size, 0, true, Infinity, Infinity];
    return this.prefersSharing !== this.phase() < TRIAL_RUNS;
  }

  record(milliseconds: number): void {
    const phase = this.phase();
    this.runs++;
    if (phase < TRIAL_RUNS) this.tried = Math.min(this.tried, milliseconds);
    // The usual way is timed just before and just after the trial, so that both see the same machine.
    else if (phase < 2 * TRIAL_RUNS || phase >= PERIOD - TRIAL_RUNS) this.usual = Math.min(this.usual, milliseconds);
    if (phase !== 2 * TRIAL_RUNS - 1) return;
    if (this.tried < this.usual) this.prefersSharing = !this.prefersSharing;
    [this.usual, this.tried] = [Infinity, Infinity];
  }

  private phase(): number {
    return (this.runs + PERIOD - FIRST_TRIAL) % PERIOD;
  }
}
