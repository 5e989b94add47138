// Stops a publisher at its nth change to the file system. With KILL_AT set, `node --import` of this file kills there.
import { AsyncLocalStorage } from 'node:async_hooks';
import fs from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';

const watched = new AsyncLocalStorage();
let killAt = Number(process.env.KILL_AT ?? Infinity);

for (const name of ['open', 'copyFile', 'mkdir', 'rename', 'rm', 'writeFile']) {
  const real = fs[name];
  fs[name] = (...args) => {
    if (name === 'rename' && --killAt < 0) process.kill(process.pid, 'SIGKILL');
    return watched.getStore()?.(() => real(...args), name, args) ?? real(...args);
  };
}
syncBuiltinESMExports();

/** Runs a task with `intercept(proceed, name, args)` in place of each change that it makes. */
export const intercepting = (intercept, task) => watched.run(intercept, task);

/** Holds a task before its nth change, as if its process had been stopped. Undefined if it ends before that. */
export async function stopAt(n, task) {
  const [underWay, held] = [[], []];
  let stopped;
  const stop = new Promise((resolve) => (stopped = resolve));
  const result = intercepting((proceed) => {
    if (n-- > 0) return underWay[underWay.push(proceed()) - 1];
    stopped(true);
    return new Promise((resolve) => held.push(() => resolve(proceed())));
  }, task);
  if (!(await Promise.race([stop, result.then(() => false)]))) return undefined;
  await Promise.allSettled(underWay);
  return {
    resume() {
      n = Infinity;
      for (const proceed of held) proceed();
      return result;
    },
  };
}
