// The Mersenne Twister (MT19937), seeded and sampled like Python's `random`, so that `/bytes/N?seed=` returns the same
// bytes that a test suite recorded from httpbin.

const STATE_WORD_COUNT = 624;
const MIDDLE_WORD_OFFSET = 397;

/** Generates the same bytes as `random.seed(seed)` followed by repeated calls to `random.randint(0, 255)`. */
export class MersenneTwister {
  readonly #state = new Uint32Array(STATE_WORD_COUNT);
  /** The index of the next unused word in `#state`. */
  #position = STATE_WORD_COUNT;

  constructor(seed: bigint) {
    const key: number[] = [];
    // Split `seed` into 32-bit words through its hex digits, because shifting a bigint word by word takes quadratic
    // time.
    const digits = (seed < 0n ? -seed : seed).toString(16);
    for (let end = digits.length; end > 0; end -= 8)
      key.push(parseInt(digits.slice(Math.max(end - 8, 0), end), 16));
    const state = this.#state;
    const scramblePreviousWord = (index: number, factor: number): number =>
      Math.imul(this.#getWord(index - 1) ^ (this.#getWord(index - 1) >>> 30), factor);
    state[0] = 19650218;
    for (let index = 1; index < STATE_WORD_COUNT; index++)
      state[index] = scramblePreviousWord(index, 1812433253) + index;

    let index = 1;
    const mixNextWord = (factor: number, addend: number): void => {
      state[index] = (this.#getWord(index) ^ scramblePreviousWord(index, factor)) + addend;
      if (++index < STATE_WORD_COUNT) return;
      state[0] = this.#getWord(STATE_WORD_COUNT - 1);
      index = 1;
    };
    for (let step = 0; step < Math.max(STATE_WORD_COUNT, key.length); step++) {
      mixNextWord(1664525, (key[step % key.length] ?? 0) + (step % key.length));
    }
    for (let step = 1; step < STATE_WORD_COUNT; step++) mixNextWord(1566083941, -index);
    state[0] = 0x80000000;
  }

  /** Returns the next `length` bytes of the sequence. */
  generateBytes(length: number): Buffer {
    const bytes = Buffer.alloc(length);
    const state = this.#state;
    let position = this.#position;
    for (let filledCount = 0; filledCount < length;) {
      if (position === STATE_WORD_COUNT) {
        this.#twistState();
        position = 0;
      }
      let word = state[position++] ?? 0;
      word ^= word >>> 11;
      word ^= (word << 7) & 0x9d2c5680;
      word ^= (word << 15) & 0xefc60000;
      word ^= word >>> 18;
      // Python takes the top nine bits, and resamples if their value is 256 or more. To avoid a slow branch, always
      // write the byte, but advance `filledCount` only if the top bit is 0.
      bytes[filledCount] = word >>> 23;
      filledCount += ~word >>> 31;
    }
    this.#position = position;
    return bytes;
  }

  #getWord(index: number): number {
    return this.#state[index < STATE_WORD_COUNT ? index : index - STATE_WORD_COUNT] ?? 0;
  }

  #twistState(): void {
    for (let index = 0; index < STATE_WORD_COUNT; index++) {
      const joined = (this.#getWord(index) & 0x80000000) | (this.#getWord(index + 1) & 0x7fffffff);
      this.#state[index] =
        this.#getWord(index + MIDDLE_WORD_OFFSET) ^ (joined >>> 1) ^ (-(joined & 1) & 0x9908b0df);
    }
  }
}
