// A child process that loads one module of jobs/, and calls the export that each IPC message names.
const job = import(`./jobs/${process.argv[2]}.js`);

process.on('message', async ([name, ...args]) => process.send({ result: await (await job)[name](...args) }));
process.on('disconnect', () => process.exit());
