import java.util.ArrayList;
import java.util.List;
import org.apache.hadoop.hbase.KeepDeletedCells;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.ColumnFamilyDescriptorBuilder;
import org.apache.hadoop.hbase.client.Delete;
import org.apache.hadoop.hbase.client.Get;
import org.apache.hadoop.hbase.client.Put;
import org.apache.hadoop.hbase.client.RowMutations;
import org.apache.hadoop.hbase.client.Scan;
import org.apache.hadoop.hbase.client.Table;
import org.apache.hadoop.hbase.client.TableDescriptorBuilder;
import org.apache.hadoop.hbase.filter.ColumnPrefixFilter;
import org.apache.hadoop.hbase.filter.FirstKeyOnlyFilter;
import org.apache.hadoop.hbase.util.Bytes;

/** The differences that docs/hbase.md lists, each with both answers, so that the list stays true of both systems. */
final class DeliberateDifferences {
    private static final TableName TABLE = TableName.valueOf("deliberate");
    /** It keeps one version. */
    private static final byte[] F = Bytes.toBytes("f");
    private static final byte[] P = Bytes.toBytes("p");
    private static final byte[] Q = Bytes.toBytes("q");
    private static final long FAR_FUTURE = Long.MAX_VALUE / 2;

    private interface Case {
        /** `row` is one that no other case uses. */
        Object run(Side side, Table table, byte[] row) throws Exception;
    }

    private final Side hbase;
    private final Side terrace;
    private final List<String> surprises = new ArrayList<>();

    DeliberateDifferences(Side hbase, Side terrace) {
        this.hbase = hbase;
        this.terrace = terrace;
    }

    List<String> run() throws Exception {
        for (Side side : List.of(hbase, terrace)) {
            side.admin().createTable(TableDescriptorBuilder.newBuilder(TABLE).setColumnFamily(ColumnFamilyDescriptorBuilder.of(F)).build());
        }
        deletes();
        writes();
        refusals();
        return surprises;
    }

    private void deletes() {
        differs("a put beneath an earlier delete", "null", "'p'", (side, table, row) -> {
            table.delete(new Delete(row, 9));
            table.put(new Put(row).addColumn(F, Q, 5, P));
            return table.get(new Get(row)).value();
        });
        differs("deleting the version that pushed another out", "'p'", "null", (side, table, row) -> {
            table.put(new Put(row).addColumn(F, Q, 1, P).addColumn(F, Q, 2, Q));
            table.delete(new Delete(row).addColumn(F, Q, 2));
            return table.get(new Get(row)).value();
        });
        differs("a time range that has only a version that was pushed out", "'p'", "null", (side, table, row) -> {
            table.put(new Put(row).addColumn(F, Q, 1, P).addColumn(F, Q, 2, Q));
            return table.get(new Get(row).setTimeRange(0, 2)).value();
        });
        differs("a filter that seeks past a family's delete", "'p'", "null", (side, table, row) -> {
            table.put(new Put(row).addColumn(F, Q, 1, P).addColumn(F, new byte[0], 3, Q));
            table.delete(new Delete(row).addFamily(F, 2));
            return table.get(new Get(row).setFilter(new ColumnPrefixFilter(Q))).value();
        });
        differs("a delete without a timestamp, of a cell in the future", "'p'", "null", (side, table, row) -> {
            table.put(new Put(row).addColumn(F, Q, FAR_FUTURE, P));
            table.delete(new Delete(row));
            return table.get(new Get(row)).value();
        });
    }

    private void writes() {
        differs("a put after a delete, in one RowMutations", "null", "'p'", (side, table, row) -> {
            table.mutateRow(RowMutations.of(List.of(new Delete(row), new Put(row).addColumn(F, Q, P))));
            return table.get(new Get(row)).value();
        });
        differs("a missing family in a write whose condition fails", "false", "NoSuchColumnFamilyException", (side, table, row) ->
            table.checkAndMutate(row, F).qualifier(Q).ifEquals(P).thenPut(new Put(row).addColumn(Q, Q, P)));
        differs("an increment that overflows", String.valueOf(Long.MIN_VALUE), "DoNotRetryIOException", (side, table, row) -> {
            table.incrementColumnValue(row, F, Q, Long.MAX_VALUE);
            return table.incrementColumnValue(row, F, Q, 1);
        });
    }

    private void refusals() {
        refuses("a raw scan", (side, table, row) -> Steps.all(table.getScanner(new Scan().setRaw(true))));
        refuses("a family's time range with a filter that counts cells", (side, table, row) ->
            table.get(new Get(row).setColumnFamilyTimeRange(F, 0, 5).setFilter(new FirstKeyOnlyFilter())));
        refuses("KEEP_DELETED_CELLS", (side, table, row) -> {
            side.admin().addColumnFamily(TABLE, ColumnFamilyDescriptorBuilder.newBuilder(P).setKeepDeletedCells(KeepDeletedCells.TRUE).build());
            return null;
        });
        refuses("a call that is not served", (side, table, row) -> side.admin().isCatalogJanitorEnabled());
    }

    private void refuses(String name, Case call) {
        differs(name, "served", "DoNotRetryIOException", (side, table, row) -> {
            call.run(side, table, row);
            return "served";
        });
    }

    private void differs(String name, String inHBase, String inTerrace, Case call) {
        Outcomes.Outcome first = outcome(hbase, name, call);
        Outcomes.Outcome second = outcome(terrace, name, call);
        if (!first.text().equals(inHBase) || !second.text().equals(inTerrace)) {
            surprises.add(Differential.report(name + " should give " + inHBase + " and " + inTerrace, first, second));
        }
    }

    private static Outcomes.Outcome outcome(Side side, String name, Case call) {
        return Outcomes.of(() -> call.run(side, side.connection().getTable(TABLE), Bytes.toBytes(name)));
    }
}
