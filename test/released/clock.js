// Preloaded into a server, this starts its clock on the day after the fixtures were written. A token lasts ten years at most.
const offset = Date.parse('2026-12-20T12:00:00Z') - Date.now();

globalThis.Date = new Proxy(Date, {
  construct: (RealDate, args, target) =>
    Reflect.construct(RealDate, args.length > 0 ? args : [RealDate.now() + offset], target),
  get: (RealDate, key) => (key === 'now' ? () => RealDate.now() + offset : RealDate[key]),
});
