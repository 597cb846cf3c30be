import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hbase.client.Admin;
import org.apache.hadoop.hbase.client.AsyncConnection;
import org.apache.hadoop.hbase.client.Connection;
import org.apache.hadoop.hbase.client.ConnectionFactory;

/** The blocking and the async connection to HBase, or to Terrace. */
record Side(Connection connection, AsyncConnection async, Admin admin) {
    static Side connect(Configuration settings) throws Exception {
        Connection connection = ConnectionFactory.createConnection(settings);
        return new Side(connection, ConnectionFactory.createAsyncConnection(settings).get(), connection.getAdmin());
    }
}
