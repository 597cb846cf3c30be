import static org.apache.hadoop.hbase.CompareOperator.EQUAL;
import static org.apache.hadoop.hbase.CompareOperator.NOT_EQUAL;
import static org.apache.hadoop.hbase.filter.FilterList.Operator.MUST_PASS_ONE;
import static org.apache.hadoop.hbase.util.Bytes.toBytes;

import java.util.ArrayList;
import java.util.List;
import org.apache.hadoop.hbase.Cell;
import org.apache.hadoop.hbase.CellUtil;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.ColumnFamilyDescriptorBuilder;
import org.apache.hadoop.hbase.client.Put;
import org.apache.hadoop.hbase.client.Result;
import org.apache.hadoop.hbase.client.Scan;
import org.apache.hadoop.hbase.client.TableDescriptorBuilder;
import org.apache.hadoop.hbase.filter.*;
import org.apache.hadoop.hbase.util.Bytes;
import org.apache.hadoop.hbase.util.Pair;

/** The differences that docs/filters.md lists, each with both answers, so that the list stays true of both systems. */
final class FilterDifferences {
    private static final TableName TABLE = TableName.valueOf("filter_differences");
    private static final byte[] F = toBytes("f");
    /** Row, qualifier, timestamp and value. Each value is the name of its cell in the answers. */
    private static final String[] CELLS = {"a p 1 A", "a q 3 B", "a q 2 C", "a q 1 D", "b p 1 E", "b q1 1 F", "b q2 1 G", "c q 1 H"};

    private final List<Side> sides;
    private final List<String> surprises = new ArrayList<>();

    FilterDifferences(Side hbase, Side terrace) {
        sides = List.of(hbase, terrace);
    }

    List<String> run() throws Exception {
        for (Side side : sides) {
            load(side);
        }
        differs("a tested column that is not selected", "AE", "E", new Scan().addColumn(F, toBytes("p")), columnIs("q", "x"));
        differs("a tested column that an earlier filter drops", "AE", "E", new Scan(), new FilterList(qualifierIs("p"), columnIs("q", "x")));
        differs("a failed column test under OR", "ABEFGH", "BEFGH", new Scan(), new FilterList(MUST_PASS_ONE, columnIs("q", "x"), qualifierIs("q")));
        SingleColumnValueFilter anyVersion = columnIs("q", "D");
        anyVersion.setLatestVersionOnly(false);
        differs("a test of any version", "EFG", "ABEFG", new Scan(), anyVersion);
        differs("a tested family that does not exist", "ABEFGH", "NoSuchColumnFamilyException", new Scan(),
            new SingleColumnValueFilter(toBytes("unknown"), F, EQUAL, F));
        differs("ColumnCountGetFilter in a scan", "A", "AEH", new Scan(), new ColumnCountGetFilter(1));
        differs("ColumnCountGetFilter and versions", "AB", "ABCD", new Scan().withStopRow(toBytes("b")).readAllVersions(), new ColumnCountGetFilter(2));
        differs("SkipFilter and a version that is not returned", "EFGH", "ABEFGH", new Scan(),
            new SkipFilter(new ValueFilter(NOT_EQUAL, new BinaryComparator(toBytes("C")))));
        differs("DependentColumnFilter and older versions", "AEFG", "ADEFG", new Scan(), new DependentColumnFilter(F, toBytes("p")));
        differs("a key that ends before a fixed byte", "ABEFGH", "", new Scan(),
            new FuzzyRowFilter(List.of(new Pair<>(toBytes("?x"), new byte[] {1, 0}))));
        differs("a prefix that begins with another", "BFH", "BFGH", new Scan(),
            new MultipleColumnPrefixFilter(new byte[][] {toBytes("q"), toBytes("q1")}));
        differs("a column seek under OR in a reverse scan", "H", "HFGB", new Scan().setReversed(true),
            new FilterList(MUST_PASS_ONE, new ColumnPrefixFilter(toBytes("q"))));
        return surprises;
    }

    private static void load(Side side) throws Exception {
        side.admin().createTable(TableDescriptorBuilder.newBuilder(TABLE)
            .setColumnFamily(ColumnFamilyDescriptorBuilder.newBuilder(F).setMaxVersions(3).build()).build());
        for (String cell : CELLS) {
            String[] parts = cell.split(" ");
            Put put = new Put(toBytes(parts[0])).addColumn(F, toBytes(parts[1]), Long.parseLong(parts[2]), toBytes(parts[3]));
            side.connection().getTable(TABLE).put(put);
        }
    }

    private static SingleColumnValueFilter columnIs(String qualifier, String value) {
        return new SingleColumnValueFilter(F, toBytes(qualifier), EQUAL, toBytes(value));
    }

    private static Filter qualifierIs(String qualifier) {
        return new QualifierFilter(EQUAL, new BinaryComparator(toBytes(qualifier)));
    }

    private void differs(String name, String inHBase, String inTerrace, Scan scan, Filter filter) {
        scan.setFilter(filter);
        List<String> found = sides.stream().map(side -> Outcomes.of(() -> values(side, scan)).text()).toList();
        if (!found.equals(List.of(inHBase, inTerrace))) {
            surprises.add(Differential.report(name + " should give " + inHBase + " and " + inTerrace, found.get(0), found.get(1)));
        }
    }

    private static String values(Side side, Scan scan) throws Exception {
        StringBuilder values = new StringBuilder();
        for (Result row : Steps.all(side.connection().getTable(TABLE).getScanner(new Scan(scan)))) {
            for (Cell cell : row.rawCells()) {
                values.append(Bytes.toString(CellUtil.cloneValue(cell)));
            }
        }
        return values.toString();
    }
}
