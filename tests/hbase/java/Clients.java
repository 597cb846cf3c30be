import java.io.IOException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hbase.HBaseConfiguration;
import org.apache.hadoop.hbase.client.Connection;
import org.apache.hadoop.hbase.client.ConnectionFactory;

/** Connects as an application does, knowing only the address of ZooKeeper. */
final class Clients {
    /** `zookeeper` is HOST:PORT, or several of those with commas between them. */
    static Configuration settings(String zookeeper) {
        Configuration settings = HBaseConfiguration.create();
        settings.set("hbase.zookeeper.quorum", zookeeper);
        settings.set("hbase.zookeeper.property.clientPort", zookeeper.substring(zookeeper.lastIndexOf(':') + 1));
        return settings;
    }

    static Connection connect(String zookeeper) throws IOException {
        return ConnectionFactory.createConnection(settings(zookeeper));
    }
}
