import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Future;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.ColumnFamilyDescriptorBuilder;
import org.apache.hadoop.hbase.client.RegionInfo;
import org.apache.hadoop.hbase.client.TableDescriptorBuilder;

/**
 * One seeded history of random calls, made on a new table of each system in turn.
 *
 * <p>A table has either several regions or filters, because HBase starts a filter afresh in each region.
 */
record History(long seed, Requests.Kind kind, boolean hasSplits) {
    /** Later ones mostly have the same cause. */
    private static final int MAX_DIFFERENCES = 10;
    /** Reads then meet rows that are partly in memory and partly in several files. */
    private static final int STEPS_BETWEEN_FLUSHES = 400;

    /** Returns a report of each difference. */
    List<String> run(Side hbase, Side terrace, int steps) throws Exception {
        TableName name = TableName.valueOf("history_" + seed + "_" + kind + (hasSplits ? "_split" : ""));
        for (Future<Void> creation : List.of(create(hbase, name), create(terrace, name))) {
            creation.get();
        }
        Steps expected = new Steps(hbase, name, new Requests(seed, kind, !hasSplits));
        Steps actual = new Steps(terrace, name, new Requests(seed, kind, !hasSplits));
        List<String> differences = new ArrayList<>();
        for (int number = 1; number <= steps && differences.size() < MAX_DIFFERENCES; number++) {
            Steps.Step step = expected.next();
            Outcomes.Outcome wanted = Outcomes.of(step.call());
            Outcomes.Outcome found = Outcomes.of(actual.next().call());
            String title = this + ", step " + number + ":" + step.description();
            if (!wanted.text().equals(found.text())) {
                differences.add(Differential.report(title, wanted, found) + "\n  rows:    " + Outcomes.show(expected.everything()));
            }
            if (step.isWrite()) {
                // Everything would differ from here on.
                String difference = compareRows(expected, actual, "the rows after " + title);
                if (difference != null) {
                    differences.add(difference);
                    break;
                }
                awaitNextTimestamp();
            }
            if (number % STEPS_BETWEEN_FLUSHES == 0) {
                flush(hbase, name);
                flush(terrace, name);
            }
        }
        if (differences.isEmpty() && actual.everything().isEmpty()) {
            differences.add(this + " has left no rows, so it has compared nothing");
        }
        return differences;
    }

    private Future<Void> create(Side side, TableName name) throws Exception {
        TableDescriptorBuilder table = TableDescriptorBuilder.newBuilder(name);
        for (int at = 0; at < Requests.FAMILIES.length; at++) {
            int versions = kind == Requests.Kind.ALL_VERSIONS ? Integer.MAX_VALUE : at + 1;
            table.setColumnFamily(ColumnFamilyDescriptorBuilder.newBuilder(Requests.FAMILIES[at]).setMaxVersions(versions).build());
        }
        return side.admin().createTableAsync(table.build(), hasSplits ? Requests.SPLITS : null);
    }

    /** Returns only the rows that differ, or null if none does. */
    private static String compareRows(Steps expected, Steps actual, String title) throws Exception {
        List<String> wanted = expected.everything().stream().map(Outcomes::show).toList();
        List<String> found = actual.everything().stream().map(Outcomes::show).toList();
        if (wanted.equals(found)) {
            return null;
        }
        return Differential.report(
            title,
            wanted.stream().filter(row -> !found.contains(row)).toList(),
            found.stream().filter(row -> !wanted.contains(row)).toList());
    }

    /** Two writes in one millisecond share a timestamp, on one side and perhaps not on the other. */
    private void awaitNextTimestamp() throws InterruptedException {
        long written = System.currentTimeMillis();
        while (kind == Requests.Kind.SERVER_CLOCK && System.currentTimeMillis() <= written) {
            Thread.sleep(1);
        }
    }

    private static void flush(Side side, TableName name) throws Exception {
        for (RegionInfo region : side.admin().getRegions(name)) {
            side.admin().flushRegion(region.getRegionName());
        }
    }
}
