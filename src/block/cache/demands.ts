/** Keeps track of the reads that a guest is waiting for, so that reading ahead can give way to them. */
export class Demands {
  #waiting = 0;
  #lastEndedAt = -Infinity;

  async track<Result>(read: Promise<Result>): Promise<Result> {
    this.#waiting++;
    try {
      return await read;
    } finally {
      this.#waiting--;
      this.#lastEndedAt = performance.now();
    }
  }

  /** Whether the guest has waited for nothing during the last `milliseconds`. */
  isQuietFor(milliseconds: number): boolean {
    return this.#waiting === 0 && performance.now() - this.#lastEndedAt >= milliseconds;
  }
}
