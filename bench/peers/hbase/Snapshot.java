import java.util.Arrays;
import org.apache.hadoop.hbase.CellUtil;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.*;
import org.apache.hadoop.hbase.io.encoding.DataBlockEncoding;
import org.apache.hadoop.hbase.util.Bytes;

/**
 * Fills a table, and takes a snapshot of the same name in which each region has several files.
 *
 * <p>Arguments: ZOOKEEPER NAME RECORDS COLUMNS ENCODING. Each record's value is cut into that many columns.
 */
public final class Snapshot {
    private static final int REGIONS = 4;
    private static final int FLUSHES = 3;

    public static void main(String[] arguments) throws Exception {
        Connection connection = Clients.connect(arguments[0]);
        TableName name = TableName.valueOf(arguments[1]);
        Records records = new Records(Integer.parseInt(arguments[2]), false);
        int columns = Integer.parseInt(arguments[3]);
        ColumnFamilyDescriptor family = ColumnFamilyDescriptorBuilder.newBuilder(Records.FAMILY)
                .setDataBlockEncoding(DataBlockEncoding.valueOf(arguments[4])).build();
        Admin admin = connection.getAdmin();
        admin.createTable(TableDescriptorBuilder.newBuilder(name).setColumnFamily(family).setCompactionEnabled(false)
                .setSplitEnabled(false).setDurability(Durability.SKIP_WAL).build(), Records.splits(REGIONS));

        for (int flush = 0; flush < FLUSHES; flush++) {
            try (BufferedMutator mutator = connection.getBufferedMutator(name)) {
                for (int number = flush; number < records.count; number += FLUSHES) {
                    mutator.mutate(cut(records.put(number), columns));
                }
            }
            admin.flush(name);
        }
        admin.snapshot(arguments[1], name);
        System.exit(0);
    }

    private static Put cut(Put record, int columns) {
        byte[] value = CellUtil.cloneValue(record.getFamilyCellMap().get(Records.FAMILY).get(0));
        Put put = new Put(record.getRow());
        for (int column = 0, length = value.length / columns; column < columns; column++) {
            byte[] part = Arrays.copyOfRange(value, column * length, (column + 1) * length);
            put.addColumn(Records.FAMILY, Bytes.toBytes("field" + column), part);
        }
        return put;
    }
}
