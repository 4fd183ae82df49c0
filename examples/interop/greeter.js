// A handler module. With forked, it is loaded in the worker, and can import any module.
import { format } from 'node:util';

export default (request, { state }) => format('%s, %s', state.greeting, request.query.get('name'));
