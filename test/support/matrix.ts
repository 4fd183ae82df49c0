/** Set by `.ci/full`. Adds the combinations of mode, protocol and client that mostly repeat others. */
export const FULL_MATRIX = process.env.FULL_MATRIX === '1';
