# pairs.pl FILE: counts each word that follows each other, and prints the most common pairs.
use strict;
my (%follows, $previous);
while (<>) {
    for my $word (/\w+/g) {
        $follows{$previous}{$word}++;
        $previous = $word;
    }
}
my @common;
while (my ($first, $counts) = each %follows) {
    push @common, map { [$counts->{$_}, "$first $_"] } grep { $counts->{$_} >= 100 } keys %$counts;
}
print "@$_\n" for sort { $b->[0] <=> $a->[0] or $a->[1] cmp $b->[1] } @common;
