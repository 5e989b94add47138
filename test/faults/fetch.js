// One install's worth of work in a process of its own: verifies an archive, reads it through and prints the outcome.
import { asTufguardError } from '../../dist/base/errors.js';
import { Guard } from '../../dist/guard/guard.js';
import { requireProject } from '../../dist/project/project.js';

const [url, path] = process.argv.slice(2);
const guard = new Guard(requireProject('.'), { network: { retries: 0 } });
const repository = guard.repository(url, { metadata: '-/tuf/' });
const outcome = { length: 0 };
try {
  const spool = await repository.download(await repository.find(path), 'archive', url + path);
  for await (const chunk of spool.stream()) outcome.length += chunk.length;
} catch (error) {
  outcome.error = asTufguardError(error);
}
await guard.close();
console.log(JSON.stringify({ ...outcome, peakMiB: process.resourceUsage().maxRSS / 1024 }));
