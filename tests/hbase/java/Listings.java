import java.util.Arrays;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hbase.MetaTableAccessor;
import org.apache.hadoop.hbase.client.Admin;
import org.apache.hadoop.hbase.client.Connection;
import org.apache.hadoop.hbase.client.ConnectionFactory;

/** Prints a line with the tables in each of Admin's lists that span the cluster. Argument: ZOOKEEPER. */
public final class Listings {
    public static void main(String[] arguments) {
        int status = 1;
        try {
            Configuration settings = Clients.settings(arguments[0]);
            // The client retries a reply that it cannot read, by default for minutes.
            settings.setInt("hbase.client.retries.number", 3);
            Connection connection = ConnectionFactory.createConnection(settings);
            Admin admin = connection.getAdmin();
            System.out.println(Arrays.asList(admin.listTableNames()));
            System.out.println(admin.listTableDescriptors().stream().map(it -> it.getTableName()).toList());
            System.out.println(admin.listSnapshots().stream().map(it -> it.getTableName()).toList());
            System.out.println(admin.getRegions(admin.getMaster()).stream().map(it -> it.getTable()).toList());
            System.out.println(MetaTableAccessor.getAllRegions(connection, true).stream().map(it -> it.getTable()).toList());
            status = 0;
        } catch (Throwable failure) {
            failure.printStackTrace();
        }
        // The client's threads would keep the process alive.
        System.exit(status);
    }
}
