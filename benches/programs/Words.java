import java.io.BufferedReader;
import java.io.FileReader;
import java.io.IOException;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/** Words FILE: lists the lines on which each word occurs, and prints a digest of that index. */
public class Words {
    public static void main(String[] arguments) throws IOException {
        Map<String, List<Integer>> index = new HashMap<>();
        try (BufferedReader reader = new BufferedReader(new FileReader(arguments[0]))) {
            int number = 0;
            for (String line; (line = reader.readLine()) != null; number++) {
                for (String word : line.split("\\W+")) {
                    index.computeIfAbsent(word, key -> new ArrayList<>()).add(number);
                }
            }
        }
        System.out.println(index.size() + " " + index.hashCode());
    }
}
