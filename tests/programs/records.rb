# records.rb COUNT: builds that many small records, groups them, and prints a checksum.
count = Integer(ARGV[0])
records = Array.new(count) { |i| ["name#{i * 7919 % count}", [i, i % 97]] }
groups = records.group_by { |_, tags| tags[1] }
puts(groups.sum { |key, members| (key + 1) * members.sum { |name, _| name.length } })
