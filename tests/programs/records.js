// records.js COUNT: builds that many small records, groups them, and prints a checksum.
const count = Number(process.argv[2]);
const records = Array.from({ length: count }, (_, i) => ({ name: `name${(i * 7919) % count}`, tags: [i, i % 97] }));
const groups = Array.from({ length: 97 }, () => []);
for (const { name, tags } of records) groups[tags[1]].push(name);
console.log(groups.reduce((sum, names, key) => sum + (key + 1) * names.reduce((all, name) => all + name.length, 0), 0));
