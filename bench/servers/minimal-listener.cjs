// A minimal request listener. It ignores the path, and records nothing.
const body = 'PADDING'.repeat(5);

exports.handleRequest = (req, res) => req.resume().on('end', () => res.end(body));
