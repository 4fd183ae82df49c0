// Features that a platform may lack. A test that needs one declares it, and is skipped with the reason.

export const ON_WINDOWS = process.platform === 'win32';

/** For `test(name, { skip: skipOnWindows('signals') }, …)`. */
export const skipOnWindows = (feature) => ON_WINDOWS && `Windows lacks ${feature}`;

/** The options of a test that sends a signal. On Windows, `kill` ends the process at once. */
export const NEEDS_SIGNALS = { skip: skipOnWindows('signals') };
export const NEEDS_UNIX_SOCKETS = { skip: skipOnWindows('Unix sockets in Node') };
export const NEEDS_LINKS = { skip: skipOnWindows('symbolic links for an ordinary user') };

/** Only on Linux can a worker detect that the client has unread bytes. Elsewhere a stalled client misses a reset. */
export const canObserveClientReads = (forked) => !forked || process.platform === 'linux';

/**
 * Returns the `delay` for a reset after response bytes, so that the client does not see a FIN. 500 ms is the server's
 * maximum wait on Linux.
 */
export const getResetDelay = (forked) => (canObserveClientReads(forked) ? undefined : '500ms');
