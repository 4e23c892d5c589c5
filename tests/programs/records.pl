# records.pl COUNT: builds that many small records, groups them, and prints a checksum.
use strict;
my $count = shift;
my (@records, %groups, $sum);
push @records, ["name" . $_ * 7919 % $count, $_, $_ % 97] for 0 .. $count - 1;
push @{ $groups{ $_->[2] } }, $_->[0] for @records;
for my $key (keys %groups) { $sum += ($key + 1) * length for @{ $groups{$key} } }
print "$sum\n";
