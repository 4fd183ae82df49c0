const firstPort = 12_000 + (process.pid % 20_000);

/**
 * Options for a server whose port is reused, or expected to refuse connections, after it closes. The OS could assign an
 * ephemeral port to another process meanwhile. This range is below the ephemeral ports, and differs between processes.
 * Use it for one server at a time.
 */
export const OWN_PORT = { port: [firstPort, firstPort + 9] };
