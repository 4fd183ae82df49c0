// Finds the symbols that Node and other libraries use for private fields, and do not export.

/** Returns the own symbol key of `holder` that has this `description`, if any. */
export function findOwnSymbol(holder: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(holder).find((symbol) => symbol.description === description);
}
