/**
 * Matches loopback names and addresses, and also `0.0.0.0` and `::`, because connecting to them reaches this machine.
 */
const LOOPBACK_HOST =
  /^(?:(?:.+\.)?localhost\.?|127(?:\.\d+){1,3}|0\.0\.0\.0|::1?|::ffff:7f[\da-f]{2}:[\da-f]+)$/;

/** Whether `host`, spelled as in a parsed URL but without brackets, is a loopback name or address. It does no DNS lookup. */
export function isLoopbackHost(host: string): boolean {
  return LOOPBACK_HOST.test(host);
}
