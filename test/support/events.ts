import { filter, firstValueFrom } from 'rxjs';

/** Resolves with the next event of `type`. Call it before causing the event. */
export function waitForEvent(server, type) {
  return firstValueFrom(server.events$.pipe(filter((event) => event.type === type)));
}

/** Returns an array to which each value of `stream` is appended. */
export function collectValues(stream) {
  const values = [];
  stream.subscribe((value) => values.push(value));
  return values;
}
