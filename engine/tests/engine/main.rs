mod costs;
mod damage;
mod generate;
mod histories;
mod model;
mod model_filter;
mod owner;
